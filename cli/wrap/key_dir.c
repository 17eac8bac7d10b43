#include "cli/wrap/key_dir.h"

#include "cli/host.h"
#include "common/state_file.h"

#include <pwd.h>
#include <sys/capability.h>
#include <unistd.h>

char *key_dir_find(void)
{
    const char *state_home = g_getenv("XDG_STATE_HOME");
    struct stat status;

    if (stat(STATE_DEFAULT_DIR, &status) == 0 && (geteuid() == 0 || geteuid() == status.st_uid))
        return g_strdup(STATE_DEFAULT_DIR);

    g_autofree char *own = state_home && g_path_is_absolute(state_home)
                               ? g_build_filename(state_home, "inspace", NULL)
                               : g_build_filename(g_get_home_dir(), ".local/state/inspace", NULL);

    return g_mkdir_with_parents(own, 0700) == 0 ? g_steal_pointer(&own) : NULL;
}

static void pass_on(cap_value_t capability)
{
    cap_t held = cap_get_proc();

    cap_set_flag(held, CAP_INHERITABLE, 1, &capability, CAP_SET);
    if (cap_set_proc(held) == 0)
        cap_set_ambient(capability, CAP_SET);
    cap_free(held);
}

void key_dir_become_owner(const char *key_dir, const char *work_dir)
{
    /* The last is to reach the executable. The daemon drops it. */
    static const cap_value_t kept[] = {CAP_NET_RAW, CAP_NET_ADMIN, CAP_NET_BIND_SERVICE,
                                       CAP_DAC_OVERRIDE};
    const struct passwd *owner = getpwnam(HOST_USER);
    struct stat status;

    if (geteuid() != 0 || !owner || stat(key_dir, &status) < 0 || status.st_uid != owner->pw_uid ||
        chown(work_dir, owner->pw_uid, owner->pw_gid) < 0 ||
        cap_setgroups(owner->pw_gid, 0, NULL) < 0 || cap_setuid(owner->pw_uid) < 0)
        return;
    for (size_t i = 0; i < G_N_ELEMENTS(kept); i++)
        pass_on(kept[i]);
}
