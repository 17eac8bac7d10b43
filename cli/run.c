/* inspace run: become a command, with the library preloaded and a daemon to serve it. */
#include "cli/host.h"
#include "cli/private_daemon.h"
#include "cli/wrap.h"
#include "wrap/settings.h"

#include <errno.h>

static bool is_switched_off(GStrv environment)
{
    static struct settings settings;
    const char *mode = g_environ_getenv(environment, settings_table[SETTING_MODE].variable);

    return mode && !settings_parse(&settings, SETTING_MODE, mode) &&
           settings.mode == INSPACE_MODE_OFF;
}

/* The command runs whatever comes of this, as the library falls back. */
static void provide_daemon(GStrv *environment)
{
    const char *socket_path = cli_socket_path();
    int error = host_try_daemon(socket_path);
    bool is_absent = error == ENOENT || error == ECONNREFUSED;

    if (error == 0)
        return;
    if (is_absent && host_may_start_daemon()) {
        g_autofree char *private_path = private_daemon_start();

        if (private_path) {
            *environment = g_environ_setenv(*environment, "INSPACE_SOCKET", private_path, TRUE);
            return;
        }
    }

    g_autofree char *advice = host_daemon_advice(socket_path, error);

    if (is_absent)
        cli_warn("no daemon at %s, so connections stay on plain TCP\nTo start one: %s", socket_path,
                 advice);
    else
        cli_warn("cannot use the daemon at %s (%s), so connections stay on plain TCP\n"
                 "To mend that: %s",
                 socket_path, g_strerror(error), advice);
}

static int run(int argc, char **argv)
{
    g_auto(GStrv) settings = wrap_parse(&verb_run, NULL, &argc, &argv);
    g_auto(GStrv) environment = g_get_environ();

    if (argc < 2)
        return cli_usage_error(&verb_run, "which command? For example: inspace run -- curl URL");
    for (char **setting = settings; *setting; setting++) {
        g_auto(GStrv) pair = g_strsplit(*setting, "=", 2);

        environment = g_environ_setenv(environment, pair[0], pair[1], TRUE);
    }
    if (!wrap_add_library(&environment))
        return STATUS_FAILED;
    if (!is_switched_off(environment)) {
        wrap_check_program(argv[1]);
        provide_daemon(&environment);
    }
    return wrap_exec(argv + 1, environment);
}

const struct verb verb_run = {
    .name = "run",
    .arguments = "[--] COMMAND [ARGUMENT...]",
    .summary = "Run a command with Inner Space",
    .details = "Adds the library to LD_PRELOAD. If no daemon is running and you have the\n"
               "privilege, starts one that lasts as long as the command and its children.\n"
               "The exit status is the command's, or 126 or 127 if it cannot be run.\n"
               "\n"
               "Examples:\n"
               "  inspace run -- curl http://server/\n"
               "  inspace run --options 254.1a2b:c0ffee --log stderr -- curl http://server/\n"
               "  inspace run --only 10.0.0.0/8 --mode auto -- nginx",
    .wraps_command = true,
    .run = run,
};
