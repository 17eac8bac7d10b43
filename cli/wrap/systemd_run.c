/* inspace systemd-run: a transient unit with the library and the group. */
#include "cli/host.h"
#include "cli/wrap/command.h"
#include "cli/wrap/environment.h"
#include "cli/wrap/flags.h"
#include "cli/wrap/unit.h"

#include <unistd.h>

/* What systemd-run's own options say, as far as it matters here. */
struct unit_options {
    bool takes_group; /* only the system's manager can add one, and only to a service */
    bool is_remote;
    GStrv environment;
    GHashTable *properties;
};

static void note_variable(struct unit_options *unit, const char *assignment)
{
    g_auto(GStrv) pair = g_strsplit(assignment, "=", 2);
    const char *value = !pair[0] ? NULL : pair[1] ? pair[1] : g_getenv(pair[0]);

    if (value)
        unit->environment = g_environ_setenv(unit->environment, pair[0], value, TRUE);
}

static void note_property(struct unit_options *unit, const char *property)
{
    g_auto(GStrv) assignments = NULL;

    unit_properties_add(unit->properties, property);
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

static void read_options(struct unit_options *unit, char **options)
{
    for (int i = 0; options[i]; i++) {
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

static void add_variables(GPtrArray *command, GStrv assignments)
{
    for (char **assignment = assignments; *assignment; assignment++)
        g_ptr_array_add(command, g_strconcat("--setenv=", *assignment, NULL));
}

static void add_words(GPtrArray *command, char **words)
{
    for (char **word = words; *word; word++)
        g_ptr_array_add(command, g_strdup(*word));
}

static void add_group(GPtrArray *command, const struct unit_options *unit)
{
    if (unit->is_remote || host_membership() != MEMBERSHIP_NO_GROUP)
        g_ptr_array_add(command, g_strdup("--property=SupplementaryGroups=" HOST_GROUP));
    else
        cli_warn("warning: there is no group %s, so only root's units can use the daemon",
                 HOST_GROUP);
}

/*
 * Sorts the options into ours and systemd-run's, and returns the command, or NULL. Which of its
 * options take a value is not known here, so after any of them only "--" can end the options.
 */
static char **sort_options(char **words, GPtrArray *ours, GPtrArray *theirs)
{
    while (*words && !g_str_equal(*words, "--") && (**words == '-' || theirs->len > 0)) {
        bool is_help = g_str_equal(*words, "--help") || g_str_equal(*words, "-h");
        int count = is_help && theirs->len == 0 ? 1 : flags_count_words(*words);

        if (count == 0)
            g_ptr_array_add(theirs, *words++);
        for (; count > 0 && *words; count--)
            g_ptr_array_add(ours, *words++);
    }
    g_ptr_array_add(theirs, NULL);
    words += g_strcmp0(*words, "--") == 0;
    return *words ? words : NULL;
}

static GStrv inherited_settings(void)
{
    GStrv settings = g_new0(char *, 1);

    for (enum setting_id id = 0; id < SETTING_COUNT; id++) {
        const char *value = g_getenv(settings_table[id].variable);

        if (value)
            settings = g_environ_setenv(settings, settings_table[id].variable, value, TRUE);
    }
    return settings;
}

static bool admit(struct unit_options *unit, const char *program)
{
    if (unit->is_remote)
        return command_may_go_unchecked("the unit runs on another machine", unit->environment);
    return command_admit(program, &unit->environment) &&
           unit_admit("the unit", unit->properties, unit->environment);
}

/* Later options win: the caller's over the inherited, and our flags and LD_PRELOAD over both. */
static int launch(struct unit_options *unit, char **options, GStrv *settings, char **program)
{
    g_autoptr(GPtrArray) command = g_ptr_array_new_with_free_func(g_free);

    g_ptr_array_add(command, g_strdup("systemd-run"));
    add_variables(command, unit->environment);
    read_options(unit, options);
    environment_merge(&unit->environment, *settings);
    if (!environment_add_library(&unit->environment))
        return STATUS_FAILED;
    if (!admit(unit, program[0]))
        return STATUS_CANNOT_EXECUTE;
    environment_copy_ours(settings, unit->environment);

    add_words(command, options);
    add_variables(command, *settings);
    if (unit->takes_group)
        add_group(command, unit);
    g_ptr_array_add(command, g_strdup("--"));
    add_words(command, program);
    g_ptr_array_add(command, NULL);
    return command_exec((char **)command->pdata, environ);
}

static int run(int argc, char **argv)
{
    g_autoptr(GPtrArray) ours = g_ptr_array_new();
    g_autoptr(GPtrArray) theirs = g_ptr_array_new();

    g_ptr_array_add(ours, argv[0]);

    char **program = sort_options(argv + 1, ours, theirs);

    argc = (int)ours->len;
    g_ptr_array_add(ours, NULL);
    argv = (char **)ours->pdata;

    g_auto(GStrv) settings = flags_parse(&verb_systemd_run, NULL, &argc, &argv);

    if (!program)
        return cli_usage_error(&verb_systemd_run, "put -- and a command after the options");

    g_autoptr(GHashTable) properties = unit_properties_new();
    struct unit_options unit = {
        .takes_group = true,
        .environment = inherited_settings(),
        .properties = properties,
    };
    int status = launch(&unit, (char **)theirs->pdata, &settings, program);

    g_strfreev(unit.environment);
    return status;
}

const struct verb verb_systemd_run = {
    .name = "systemd-run",
    .arguments = "-- COMMAND [ARGUMENT...]",
    .summary = "Run a command with Inner Space, as a transient unit",
    .details = "Any other option is passed to systemd-run(1). The unit gets the library, the\n"
               "group inspace, and any INSPACE_* variables that are set here.\n"
               "\n"
               "Examples:\n"
               "  inspace systemd-run --unit=web -p DynamicUser=yes -- python3 -m http.server\n"
               "  inspace systemd-run --pipe --require --log stderr -- curl http://server/",
    .wraps_command = true,
    .run = run,
};
