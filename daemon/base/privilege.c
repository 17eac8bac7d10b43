#include "daemon/base/privilege.h"

#include "daemon/base/confine.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/securebits.h>
#include <sys/capability.h>
#include <sys/prctl.h>
#include <unistd.h>

#define BIT(capability) (1ULL << (capability))

static const uint64_t ESSENTIAL = BIT(CAP_NET_ADMIN) | BIT(CAP_NET_RAW);

static const uint64_t SERVING = BIT(CAP_NET_RAW) |         /* moving sockets between devices */
                                BIT(CAP_NET_ADMIN) |       /* TCP_REPAIR, SO_MARK */
                                BIT(CAP_NET_BIND_SERVICE); /* children of listeners below 1024 */

static const uint64_t STARTUP = BIT(CAP_CHOWN) |       /* the socket's group */
                                BIT(CAP_DAC_OVERRIDE); /* paths that belong to another user */

static uint64_t permitted(void)
{
    cap_t state = cap_get_proc();
    uint64_t set = 0;

    for (cap_value_t capability = 0; state && capability < cap_max_bits(); capability++) {
        cap_flag_value_t held = CAP_CLEAR;

        cap_get_flag(state, capability, CAP_PERMITTED, &held);
        set |= held == CAP_SET ? BIT(capability) : 0;
    }
    cap_free(state);
    return set;
}

/* Of what the process has, keeps `kept` and puts `effective` into force. */
static bool limit(uint64_t kept, uint64_t effective, GError **error)
{
    cap_t state = cap_init();

    kept &= permitted();
    for (cap_value_t capability = 0; state && capability < cap_max_bits(); capability++) {
        if (kept & BIT(capability))
            cap_set_flag(state, CAP_PERMITTED, 1, &capability, CAP_SET);
        if (kept & effective & BIT(capability))
            cap_set_flag(state, CAP_EFFECTIVE, 1, &capability, CAP_SET);
    }

    bool done = state && cap_set_proc(state) == 0;
    if (!done)
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_PERM, "cannot drop privileges: %s",
                    g_strerror(errno));
    cap_free(state);
    return done;
}

/* Without CAP_SETPCAP the last two fail, and no_new_privs does their job alone. */
static void forbid_regaining(void)
{
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    prctl(PR_SET_SECUREBITS, SECBIT_NOROOT | SECBIT_NOROOT_LOCKED, 0, 0, 0);
    for (cap_value_t capability = 0; capability < cap_max_bits(); capability++)
        cap_drop_bound(capability);
}

bool privilege_limit_to_startup(GError **error)
{
    if ((permitted() & ESSENTIAL) != ESSENTIAL) {
        g_set_error_literal(error, G_FILE_ERROR, G_FILE_ERROR_PERM,
                            "needs CAP_NET_RAW and CAP_NET_ADMIN: run it as root, or with "
                            "`systemctl start inspaced.socket`");
        return false;
    }
    forbid_regaining();
    return limit(STARTUP | SERVING, STARTUP | SERVING, error);
}

static bool is_denied(const char *path, int mode)
{
    return faccessat(AT_FDCWD, path, mode, AT_EACCESS) < 0 && errno == EACCES;
}

/* So it is for root, when it is given paths in another user's directories. */
static bool needs_override(const char *socket_directory, const char *state_dir, const char *key_dir,
                           const char *config_path)
{
    return is_denied(socket_directory, W_OK | X_OK) || is_denied(state_dir, W_OK | X_OK) ||
           is_denied(key_dir, W_OK | X_OK) || is_denied(config_path, R_OK);
}

bool privilege_limit_to_serving(const char *socket_path, const char *state_dir, const char *key_dir,
                                const char *config_path, GError **error)
{
    g_autofree char *socket_directory = g_path_get_dirname(socket_path);
    const char *writable[] = {socket_directory, state_dir, key_dir};

    confine_to(writable, G_N_ELEMENTS(writable));
    if (!limit(SERVING | BIT(CAP_DAC_OVERRIDE), SERVING, error))
        return false;

    uint64_t kept = SERVING | (needs_override(socket_directory, state_dir, key_dir, config_path)
                                   ? BIT(CAP_DAC_OVERRIDE)
                                   : 0);
    return limit(kept, kept, error);
}
