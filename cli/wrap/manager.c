#include "cli/wrap/manager.h"

#include "cli/cli.h"
#include "cli/host.h"
#include "cli/wrap/unit.h"

#include <errno.h>
#include <unistd.h>

/* Drop-ins apply in name order, and ours has to follow the override.conf of `systemctl edit`. */
#define DROP_IN_NAME "zz-inspace.conf"

/* The output, or "" with no manager. NULL if systemctl failed, in which case it has said why. */
static char *systemctl(bool for_user, const char *verb, const char *unit)
{
    const char *argv[] = {"systemctl", for_user ? "--user" : "--system", verb, "--", unit, NULL};
    g_autoptr(GError) error = NULL;
    g_autofree char *output = NULL;
    int status = 0;

    if (!host_runs_systemd() || (for_user && !g_getenv("XDG_RUNTIME_DIR")))
        return g_strdup("");
    if (!g_spawn_sync(NULL, (char **)argv, NULL, G_SPAWN_SEARCH_PATH, NULL, NULL, &output, NULL,
                      &status, &error))
        cli_warn("%s", error->message);
    return error || status != 0 ? NULL : g_steal_pointer(&output);
}

bool manager_reload(bool for_user)
{
    g_autofree char *output = systemctl(for_user, "daemon-reload", NULL);

    return output != NULL;
}

GHashTable *manager_show(bool for_user, const char *unit)
{
    GHashTable *properties = unit_properties_new();
    g_autoptr(GString) name = g_string_new(unit);

    /* A template answers only through an instance. */
    g_string_replace(name, "@.", "@any.", 1);

    g_autofree char *listing = systemctl(for_user, "show", name->str);
    g_autoptr(GString) text = g_string_new(listing);

    /* This one is shown under another name than it is set by. */
    g_string_replace(text, "\nEnvironmentFiles=", "\nEnvironmentFile=", 0);

    g_auto(GStrv) lines = g_strsplit(text->str, "\n", -1);

    for (char **line = lines; *line; line++)
        unit_properties_add(properties, *line);
    return properties;
}

char *manager_drop_in_path(bool for_user, const char *unit)
{
    return g_strdup_printf("%s/systemd/%s/%s.d/" DROP_IN_NAME,
                           for_user ? g_get_user_config_dir() : "/etc",
                           for_user ? "user" : "system", unit);
}

static int refuse_change(const char *path, int error)
{
    bool denied = error == EACCES || error == EPERM;

    return cli_fail(denied ? STATUS_DENIED : STATUS_FAILED, "cannot change %s: %s%s", path,
                    g_strerror(error), denied ? "; try sudo" : "");
}

int manager_set_drop_in(const char *path, const char *text)
{
    g_autofree char *directory = g_path_get_dirname(path);
    g_autofree char *old = NULL;
    g_autoptr(GError) error = NULL;

    if (g_file_get_contents(path, &old, NULL, NULL) && !g_str_has_prefix(old, MANAGER_DROP_IN_MARK))
        return cli_fail(STATUS_FAILED, "%s was not written by this command, so it stays as it is",
                        path);
    if (!text) {
        if (unlink(path) < 0 && errno != ENOENT)
            return refuse_change(path, errno);
        rmdir(directory); /* unless it has other drop-ins */
        return STATUS_OK;
    }
    if (g_mkdir_with_parents(directory, 0755) < 0 || access(directory, W_OK) < 0)
        return refuse_change(directory, errno);
    if (!g_file_set_contents_full(path, text, -1, G_FILE_SET_CONTENTS_CONSISTENT, 0644, &error))
        return cli_fail(STATUS_FAILED, "%s", error->message);
    return STATUS_OK;
}
