/* inspaced: its command line, its signals, and what it tells systemd. */
#include "common/state_file.h"
#include "daemon/base/log.h"
#include "daemon/service/daemon.h"
#include "ipc/control.h"

#include <locale.h>
#include <stdio.h>
#include <stdlib.h>
#include <systemd/sd-daemon.h>

enum {
    EXIT_USAGE = 2,
};

struct arguments {
    char *socket;
    char *state_dir;
    char *key_dir;
    char *config;
    gboolean check;
    gboolean version;
};

static bool parse_arguments(struct arguments *out, int argc, char **argv)
{
    const GOptionEntry entries[] = {
        {"socket", 0, 0, G_OPTION_ARG_FILENAME, &out->socket,
         "Listen here (" CONTROL_DEFAULT_SOCKET ")", "PATH"},
        {"state-dir", 0, 0, G_OPTION_ARG_FILENAME, &out->state_dir,
         "Keep the whitelist here (" STATE_DEFAULT_DIR ")", "DIR"},
        {"key-dir", 0, 0, G_OPTION_ARG_FILENAME, &out->key_dir,
         "Keep the host key and the peers here (the state directory)", "DIR"},
        {"config", 0, 0, G_OPTION_ARG_FILENAME, &out->config,
         "Read settings from here (" CONFIG_DEFAULT_PATH ")", "FILE"},
        {"check", 0, 0, G_OPTION_ARG_NONE, &out->check, "Check the settings, and exit", NULL},
        {"version", 0, 0, G_OPTION_ARG_NONE, &out->version, "Show the version", NULL},
        {0},
    };
    g_autoptr(GOptionContext) context = g_option_context_new(NULL);
    g_autoptr(GError) error = NULL;

    g_option_context_set_summary(
        context, "Makes Inner Space handshakes for programs that run with libinspace.so.");
    g_option_context_set_description(
        context, "It runs in the foreground, and needs CAP_NET_RAW and CAP_NET_ADMIN.\n"
                 "SIGHUP rereads the settings. See inspaced(8).\n\n"
                 "Example:\n  inspaced --socket /tmp/demo/inspaced.sock --state-dir /tmp/demo\n");
    g_option_context_add_main_entries(context, entries, NULL);
    if (!g_option_context_parse(context, &argc, &argv, &error))
        daemon_log("%s; see `inspaced --help`", error->message);
    else if (argc > 1)
        daemon_log("unexpected argument \"%s\"; see `inspaced --help`", argv[1]);
    else if (!g_strcmp0(out->socket, "") || !g_strcmp0(out->state_dir, "") ||
             !g_strcmp0(out->key_dir, "") || !g_strcmp0(out->config, ""))
        daemon_log("a path cannot be empty; see `inspaced --help`");
    else
        return true;
    return false;
}

static int check_config(const char *path)
{
    struct config config = config_defaults();
    g_autoptr(GError) error = NULL;

    if (!config_load(&config, path, &error)) {
        daemon_log("%s", error->message);
        return EXIT_FAILURE;
    }

    const char *name = path ? path : CONFIG_DEFAULT_PATH;
    g_autofree char *exclusions = config_format_exclusions(&config);

    if (config.question)
        daemon_log("%s: %s", name, config.question);
    printf("%s %s%s%s\n", name,
           path || g_file_test(name, G_FILE_TEST_EXISTS) ? "is valid"
                                                         : "is absent, so the defaults apply",
           *exclusions ? ", and excludes " : "", exclusions);
    config_clear(&config);
    return EXIT_SUCCESS;
}

static void on_signal(uv_signal_t *handle, int number)
{
    if (number != SIGHUP) {
        uv_stop(handle->loop);
        return;
    }
    sd_notifyf(false, "RELOADING=1\nMONOTONIC_USEC=%" G_GINT64_FORMAT, g_get_monotonic_time());
    daemon_reload(handle->data);
    sd_notify(false, "READY=1");
}

static int run(struct daemon *daemon)
{
    static const int numbers[] = {SIGHUP, SIGINT, SIGTERM};
    uv_signal_t signals[G_N_ELEMENTS(numbers)];
    g_autoptr(GError) error = NULL;

    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    for (size_t i = 0; i < G_N_ELEMENTS(signals); i++) {
        uv_signal_init(daemon->loop, &signals[i]);
        signals[i].data = daemon;
        uv_signal_start(&signals[i], on_signal, numbers[i]);
    }
    if (daemon_start(daemon, &error)) {
        sd_notify(false, "READY=1");
        uv_run(daemon->loop, UV_RUN_DEFAULT);
        sd_notify(false, "STOPPING=1");
    } else {
        daemon_log("%s", error->message);
    }
    daemon_stop(daemon);
    for (size_t i = 0; i < G_N_ELEMENTS(signals); i++)
        uv_close((uv_handle_t *)&signals[i], NULL);
    uv_run(daemon->loop, UV_RUN_DEFAULT);
    return error ? EXIT_FAILURE : EXIT_SUCCESS;
}

int main(int argc, char **argv)
{
    static struct arguments arguments;
    uv_loop_t loop;

    setlocale(LC_CTYPE, "");
    if (!parse_arguments(&arguments, argc, argv))
        return EXIT_USAGE;
    if (arguments.version) {
        puts("inspaced " INSPACE_VERSION);
        return EXIT_SUCCESS;
    }
    if (arguments.check)
        return check_config(arguments.config);

    int status = uv_loop_init(&loop);
    if (status < 0) {
        daemon_log("cannot start the event loop: %s", uv_strerror(status));
        return EXIT_FAILURE;
    }

    const char *state_dir = arguments.state_dir ? arguments.state_dir : STATE_DEFAULT_DIR;

    status = run(&(struct daemon){
        .loop = &loop,
        .socket_path = arguments.socket ? arguments.socket : CONTROL_DEFAULT_SOCKET,
        .state_dir = state_dir,
        .key_dir = arguments.key_dir ? arguments.key_dir : state_dir,
        .config_path = arguments.config ? arguments.config : CONFIG_DEFAULT_PATH,
        .config_required = arguments.config != NULL,
    });
    uv_loop_close(&loop);
    return status;
}
