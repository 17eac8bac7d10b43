/* inspace systemd-run: a transient unit with the library and the group. */
#include "cli/host.h"
#include "cli/wrap.h"
#include "wrap/settings.h"

#include <unistd.h>

/* What systemd-run's own options say, as far as it matters here. */
struct unit_options {
    bool takes_group; /* only the system's manager can add one, and only to a service */
    bool is_remote;
    GStrv environment;
};

static void note_variable(struct unit_options *unit, const char *assignment)
{
    g_auto(GStrv) pair = g_strsplit(assignment, "=", 2);
    const char *value = !pair[0] ? NULL : pair[1] ? pair[1] : g_getenv(pair[0]);

    if (value && g_str_has_prefix(pair[0], "LD_"))
        unit->environment = g_environ_setenv(unit->environment, pair[0], value, TRUE);
}

static void note_property(struct unit_options *unit, const char *property)
{
    g_auto(GStrv) assignments = NULL;

    if (g_str_has_prefix(property, "Environment=") &&
        g_shell_parse_argv(strchr(property, '=') + 1, NULL, &assignments, NULL))
        for (char **assignment = assignments; *assignment; assignment++)
            note_variable(unit, *assignment);
}

/* The value, if `words` begins with this option in any of getopt's four spellings. */
static const char *value_of(char **words, const char *short_form, const char *long_form)
{
    if (!words[0])
        return NULL;
    if (g_str_equal(words[0], short_form) || g_str_equal(words[0], long_form))
        return words[1];
    if (g_str_has_prefix(words[0], long_form) && words[0][strlen(long_form)] == '=')
        return words[0] + strlen(long_form) + 1;
    return g_str_has_prefix(words[0], short_form) ? words[0] + strlen(short_form) : NULL;
}

static void read_options(struct unit_options *unit, char **options, int count)
{
    for (int i = 0; i < count; i++) {
        const char *variable = value_of(&options[i], "-E", "--setenv");
        const char *property = value_of(&options[i], "-p", "--property");

        if (variable)
            note_variable(unit, variable);
        if (property)
            note_property(unit, property);
        if (g_str_equal(options[i], "--user") || g_str_equal(options[i], "--scope"))
            unit->takes_group = false;
        if (value_of(&options[i], "-H", "--host") || value_of(&options[i], "-M", "--machine"))
            unit->is_remote = true;
    }
}

static void add_variable(GPtrArray *command, const char *name, const char *value)
{
    if (value)
        g_ptr_array_add(command, g_strdup_printf("--setenv=%s=%s", name, value));
}

static void add_words(GPtrArray *command, char **words, int count)
{
    for (int i = 0; i < count; i++)
        g_ptr_array_add(command, g_strdup(words[i]));
}

static void add_group(GPtrArray *command, const struct unit_options *unit)
{
    if (unit->is_remote || host_membership() != MEMBERSHIP_NO_GROUP)
        g_ptr_array_add(command, g_strdup("--property=SupplementaryGroups=" HOST_GROUP));
    else
        cli_warn("warning: there is no group %s, so only root's units can use the daemon",
                 HOST_GROUP);
}

/* The options are systemd-run's, so only a leading --help is ours. */
static int find_separator(int argc, char **argv)
{
    if (argc > 1 && (g_str_equal(argv[1], "--help") || g_str_equal(argv[1], "-h")))
        cli_parse(&verb_systemd_run, NULL, &argc, &argv);
    for (int i = 1; i < argc && argv[1][0] == '-'; i++)
        if (g_str_equal(argv[i], "--"))
            return i;
    return 0;
}

static int run(int argc, char **argv)
{
    int separator = find_separator(argc, argv);
    int option_count = MAX(0, separator - 1);
    char **program = argv + separator + 1;

    if (separator + 1 >= argc || (separator == 0 && program[0][0] == '-'))
        return cli_usage_error(&verb_systemd_run, "put -- and a command after the options");

    struct unit_options unit = {.takes_group = true, .environment = g_new0(char *, 1)};

    read_options(&unit, argv + 1, option_count);

    g_auto(GStrv) environment = unit.environment;
    g_autoptr(GPtrArray) command = g_ptr_array_new_with_free_func(g_free);

    if (!wrap_add_library(&environment))
        return STATUS_FAILED;
    if (!unit.is_remote)
        wrap_check_program(program[0]);

    /* Later options win: the caller's over our INSPACE_*, and our LD_PRELOAD over theirs. */
    g_ptr_array_add(command, g_strdup("systemd-run"));
    for (size_t i = 0; i < SETTING_COUNT; i++)
        add_variable(command, settings_table[i].variable, g_getenv(settings_table[i].variable));
    add_variable(command, "INSPACE_SOCKET", cli_options.socket);
    add_words(command, argv + 1, option_count);
    for (char **assignment = environment; *assignment; assignment++)
        g_ptr_array_add(command, g_strconcat("--setenv=", *assignment, NULL));
    if (unit.takes_group)
        add_group(command, &unit);
    g_ptr_array_add(command, g_strdup("--"));
    add_words(command, program, argc - separator - 1);
    g_ptr_array_add(command, NULL);
    return wrap_exec((char **)command->pdata, environ);
}

const struct verb verb_systemd_run = {
    .name = "systemd-run",
    .arguments = "-- COMMAND [ARGUMENT...]",
    .summary = "Run a command with Inner Space, as a transient unit",
    .details = "The options are those of systemd-run(1). The unit gets the library, the group\n"
               "inspace, and any INSPACE_* variables that are set here.\n"
               "\n"
               "Examples:\n"
               "  inspace systemd-run --unit=web -p DynamicUser=yes -- python3 -m http.server\n"
               "  inspace systemd-run --pipe -E INSPACE_LOG=stderr -- curl http://server/",
    .wraps_command = true,
    .run = run,
};
