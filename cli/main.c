/* The inspace command. One table of verbs drives both dispatch and help. */
#include "cli/cli.h"

#include <errno.h>
#include <locale.h>
#include <stdio.h>

/* The first is the default. */
static const struct verb *const verbs[] = {
    &verb_status,      &verb_whitelist, &verb_connections, &verb_watch, &verb_probe,  &verb_run,
    &verb_systemd_run, &verb_service,   &verb_key,         &verb_peers, &verb_doctor, &verb_forward,
};

static const char examples[] =
    "Examples:\n"
    "  inspace run -- curl http://server/   Fetch a page, upgraded if the server is\n"
    "  inspace probe server:80              See how a server answers a SYN-U\n"
    "  inspace whitelist add server:80      Send that server a lone SYN-U from now on\n"
    "  inspace watch --json                 Follow handshakes, one JSON object a line\n"
    "\n"
    "Exit status: 0 done, 1 failed, 2 bad usage, 3 no daemon, 4 not permitted.\n"
    "'inspace VERB --help' says more about a verb.";

static char *describe_verbs(void)
{
    GString *text = g_string_new("Inner Space for unmodified programs. With no verb, shows the "
                                 "status.\n\nVerbs:");

    for (size_t i = 0; i < G_N_ELEMENTS(verbs); i++)
        g_string_append_printf(text, "\n  %-13s%s", verbs[i]->name, verbs[i]->summary);
    return g_string_free(text, FALSE);
}

static int run_verb(const struct verb *command, int argc, char **argv)
{
    g_autoptr(GString) names = g_string_new(NULL);

    for (size_t i = 0; i < G_N_ELEMENTS(verbs); i++) {
        if (g_str_equal(verbs[i]->name, argv[0]))
            return verbs[i]->run(argc, argv);
        g_string_append_printf(names, "%s%s", i ? ", " : "", verbs[i]->name);
    }
    return cli_usage_error(command, "'%s' is not a verb; use one of %s", argv[0], names->str);
}

/* "help [VERB]" and "version" are other spellings of the flags. */
static void respell(int argc, char **argv)
{
    if (argc > 1 && g_str_equal(argv[1], "version"))
        argv[1] = "--version";
    if (argc < 2 || !g_str_equal(argv[1], "help"))
        return;
    argv[1] = "--help";
    if (argc > 2 && argv[2][0] != '-') {
        argv[1] = argv[2];
        argv[2] = "--help";
    }
}

static int dispatch(int argc, char **argv)
{
    gboolean version = FALSE;
    const GOptionEntry entries[] = {
        {"version", 'V', 0, G_OPTION_ARG_NONE, &version, "Show the version", NULL},
        {0},
    };
    g_autofree char *summary = describe_verbs();
    const struct verb command = {
        .arguments = "[VERB [ARGUMENT...]]",
        .summary = summary,
        .details = examples,
        .wraps_command = true,
    };

    respell(argc, argv);
    cli_parse(&command, entries, &argc, &argv);
    if (version) {
        puts("inspace " INSPACE_VERSION);
        return STATUS_OK;
    }
    if (argc < 2)
        return verbs[0]->run(argc, argv);
    return run_verb(&command, argc - 1, argv + 1);
}

int main(int argc, char **argv)
{
    /* Only the character set: numbers and messages are the same everywhere. */
    (void)setlocale(LC_CTYPE, "");
    g_set_prgname("inspace");
    cli_claim_children();

    int status = dispatch(argc, argv);

    if (fflush(stdout) != 0 || ferror(stdout))
        return cli_fail(STATUS_FAILED, "cannot write the output: %s", g_strerror(errno));
    return status;
}
