/* inspace run: become a command, with the library preloaded and a daemon to serve it. */
#include "cli/host.h"
#include "cli/wrap/command.h"
#include "cli/wrap/environment.h"
#include "cli/wrap/flags.h"
#include "cli/wrap/key_dir.h"
#include "cli/wrap/private_daemon.h"

#include <errno.h>

static void warn_of_no_daemon(const char *socket_path, int error, GStrv environment)
{
    g_autofree char *advice = host_daemon_advice(socket_path, error);
    const char *outcome = settings_forbid_fallback(environment_settings(environment))
                              ? "connects will fail"
                              : "connections stay on plain TCP";

    if (error == 0)
        cli_warn("the daemon at %s serves another network namespace, so %s\n"
                 "To start one here: " HOST_NAMESPACE_ADVICE,
                 socket_path, outcome);
    else if (error == ENOENT || error == ECONNREFUSED)
        cli_warn("no daemon at %s, so %s\nTo start one: %s", socket_path, outcome, advice);
    else
        cli_warn("cannot use the daemon at %s (%s), so %s\nTo mend that: %s", socket_path,
                 g_strerror(error), outcome, advice);
}

static char *start_daemon(const char *given_key_dir, GStrv environment)
{
    g_autofree char *key_dir =
        given_key_dir ? g_canonicalize_filename(given_key_dir, NULL) : key_dir_find();
    int error = errno;

    if (given_key_dir)
        g_mkdir_with_parents(key_dir, 0700); /* the daemon reports a failure */
    if (!key_dir && settings_encryption(environment_settings(environment)) != INSPACE_ENCRYPT_OFF)
        cli_warn("warning: there is nowhere to keep a host key (%s), so no peer will know this "
                 "one; use --key-dir",
                 g_strerror(error));
    return private_daemon_start(key_dir);
}

/* The command runs whatever comes of this, as the library falls back or refuses. */
static void provide_daemon(const char *key_dir, GStrv *environment)
{
    const char *socket_path = cli_socket_path();
    int error = host_try_daemon(socket_path);

    if (error == 0 && !host_daemon_is_elsewhere(socket_path))
        return;

    bool is_absent = error == 0 || error == ENOENT || error == ECONNREFUSED;
    g_autofree char *private_path =
        is_absent && host_may_start_daemon() ? start_daemon(key_dir, *environment) : NULL;

    if (private_path)
        *environment = g_environ_setenv(*environment, "INSPACE_SOCKET", private_path, TRUE);
    else
        warn_of_no_daemon(socket_path, error, *environment);
}

static int run(int argc, char **argv)
{
    g_autofree char *key_dir = NULL;
    const GOptionEntry entries[] = {
        {"key-dir", 0, 0, G_OPTION_ARG_FILENAME, &key_dir,
         "Where a private daemon keeps its host key and peers", "DIR"},
        {0},
    };
    g_auto(GStrv) settings = flags_parse(&verb_run, entries, &argc, &argv);
    g_auto(GStrv) environment = g_get_environ();

    if (argc < 2)
        return cli_usage_error(&verb_run, "which command? For example: inspace run -- curl URL");
    environment_merge(&environment, settings);
    if (!environment_add_library(&environment))
        return STATUS_FAILED;
    environment_allow_asan(&environment); /* for whatever the command may start */
    if (!command_admit(argv[1], &environment))
        return STATUS_CANNOT_EXECUTE;
    if (!environment_is_off(environment))
        provide_daemon(key_dir, &environment);
    return command_exec(argv + 1, environment);
}

const struct verb verb_run = {
    .name = "run",
    .arguments = "[--] COMMAND [ARGUMENT...]",
    .summary = "Run a command with Inner Space",
    .details = "Adds the library to LD_PRELOAD. If no daemon serves this network namespace and\n"
               "you have the privilege, starts one that lasts as long as the command and its\n"
               "children. The exit status is the command's, or 126 or 127 if it cannot be run.\n"
               "With --require, a program that the library cannot enter is not run.\n"
               "\n"
               "Examples:\n"
               "  inspace run -- curl http://server/\n"
               "  inspace run --options 254.1a2b:c0ffee --log stderr -- curl http://server/\n"
               "  inspace run --only 10.0.0.0/8 --mode auto -- nginx",
    .wraps_command = true,
    .run = run,
};
