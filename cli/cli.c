#include "cli/cli.h"

#include "common/text.h"
#include "ipc/control.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

struct common_options cli_options;

static const GOptionEntry common_entries[] = {
    {"json", 0, 0, G_OPTION_ARG_NONE, &cli_options.json, "Print JSON, for scripts", NULL},
    {"socket", 0, 0, G_OPTION_ARG_FILENAME, &cli_options.socket,
     "The daemon's socket (INSPACE_SOCKET)", "PATH"},
    {0},
};

/* GLib leaves the separator in when an option follows it. */
static void drop_separator(const struct verb *verb, int *argc, char **argv)
{
    int last = verb->wraps_command ? MIN(1, *argc - 1) : *argc - 1;

    for (int i = 1; i <= last; i++) {
        if (g_str_equal(argv[i], "--")) {
            memmove(&argv[i], &argv[i + 1], (size_t)(*argc - i - 1) * sizeof *argv);
            argv[--*argc] = NULL;
            return;
        }
    }
}

void cli_parse(const struct verb *verb, const GOptionEntry *entries, int *argc, char ***argv)
{
    g_autofree char *name = g_strjoin(" ", "inspace", verb->name, NULL);
    g_autoptr(GOptionContext) context = g_option_context_new(verb->arguments);
    g_autoptr(GError) error = NULL;

    g_set_prgname(name);
    g_option_context_set_summary(context, verb->summary);
    g_option_context_set_description(context, verb->details);
    g_option_context_set_strict_posix(context, verb->wraps_command);
    if (entries)
        g_option_context_add_main_entries(context, entries, NULL);
    g_option_context_add_main_entries(context, common_entries, NULL);
    if (!g_option_context_parse(context, argc, argv, &error))
        exit(cli_usage_error(verb, "%s", error->message));
    drop_separator(verb, argc, *argv);
}

const char *cli_socket_path(void)
{
    const char *path = cli_options.socket ? cli_options.socket : g_getenv("INSPACE_SOCKET");

    return path && *path ? path : CONTROL_DEFAULT_SOCKET;
}

G_GNUC_PRINTF(1, 0) static void complain(const char *format, va_list arguments)
{
    g_autofree char *message = g_strdup_vprintf(format, arguments);
    g_auto(GStrv) lines = g_strsplit(message, "\n", -1);

    (void)fflush(stdout);
    for (char **line = lines; *line; line++) {
        g_autofree char *printable = text_printable(*line);

        (void)fprintf(stderr, "%s%s\n", line == lines ? "inspace: " : "  ", printable);
    }
}

void cli_warn(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    complain(format, arguments);
    va_end(arguments);
}

int cli_fail(enum status status, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    complain(format, arguments);
    va_end(arguments);
    return (int)status;
}

int cli_usage_error(const struct verb *verb, const char *format, ...)
{
    g_autofree char *name = g_strjoin(" ", "inspace", verb->name, NULL);
    va_list arguments;

    va_start(arguments, format);
    complain(format, arguments);
    va_end(arguments);
    (void)fprintf(stderr, "Try '%s --help'.\n", name);
    return STATUS_USAGE;
}

static void (*callers_sigchld)(int);

void cli_claim_children(void)
{
    callers_sigchld = signal(SIGCHLD, SIG_DFL);
}

void cli_disclaim_children(void)
{
    (void)signal(SIGCHLD, callers_sigchld);
}
