#include "cli/wrap/flags.h"

#include "wrap/settings.h"

#include <stdlib.h>

/* --socket is common to all verbs. */
static const struct flag {
    enum setting_id id;
    bool adds_up; /* when repeated */
    const char *name;
    const char *value; /* NULL if it takes none, and means yes */
    const char *help;
} flags[] = {
    {SETTING_MODE, false, "mode", "MODE", "on, auto, handshake or off (INSPACE_MODE)"},
    {SETTING_HANDSHAKE, false, "handshake", "KIND", "implicit or explicit (INSPACE_HANDSHAKE)"},
    {SETTING_PREFER, false, "prefer", "GOAL", "latency or space (INSPACE_PREFER)"},
    {SETTING_LAYOUT, false, "layout", "PLACE", "head or tail (INSPACE_LAYOUT)"},
    {SETTING_OPTIONS, true, "options", "KIND[.EXID]:HEX,...",
     "Options for each handshake (INSPACE_OPTIONS)"},
    {SETTING_ONLY, true, "only", "NET[:PORT],...", "Try only these peers (INSPACE_ONLY)"},
    {SETTING_EXCEPT, true, "except", "NET[:PORT],...", "Never try these peers (INSPACE_EXCEPT)"},
    {SETTING_LOG, false, "log", "PATH",
     "Log JSON lines there, or to stderr or stdout (INSPACE_LOG)"},
    {SETTING_REQUIRE, false, "require", NULL, "Fail rather than fall back (INSPACE_REQUIRE)"},
    {SETTING_ENCRYPT, false, "encrypt", "LEVEL", "off, try, require or trusted (INSPACE_ENCRYPT)"},
    {SETTING_PEERS, true, "peers", "[USER@]NAME,...", "Trust only these peers (INSPACE_PEERS)"},
    {SETTING_VERIFY_END, false, "verify-end", NULL,
     "A stream that is cut short is an error (INSPACE_VERIFY_END)"},
};

gboolean flags_force;

static const GOptionEntry force_entry = {
    .long_name = "force",
    .arg_data = &flags_force,
    .description = "Encrypt a program that makes its own system calls, or cannot be checked",
};

static void set_checked(const struct verb *verb, GStrv *environment, enum setting_id id,
                        const char *flag, const char *value)
{
    static struct settings scratch;
    bool is_path = id == SETTING_SOCKET || (id == SETTING_LOG && settings_log_stream(value) < 0);

    /* The program may change its directory. */
    g_autofree char *here = g_get_current_dir();
    g_autofree char *text =
        is_path && *value && *value != '/' ? g_build_filename(here, value, NULL) : g_strdup(value);
    const char *error = settings_parse(&scratch, id, text);

    /* A shell variable that came out empty must not switch encryption off. */
    if (!*value && (id == SETTING_ENCRYPT || id == SETTING_PEERS))
        error = "it is empty";
    if (error)
        exit(cli_usage_error(verb, "--%s '%.80s': %s; valid: %s", flag, value, error,
                             settings_table[id].valid));
    *environment = g_environ_setenv(*environment, settings_table[id].variable, text, TRUE);
}

static GOptionEntry entry_for(const struct flag *flag, GStrv *values, gboolean *is_given)
{
    return (GOptionEntry){
        .long_name = flag->name,
        .arg = flag->value ? G_OPTION_ARG_FILENAME_ARRAY : G_OPTION_ARG_NONE,
        .arg_data = flag->value ? (void *)values : (void *)is_given,
        .description = flag->help,
        .arg_description = flag->value,
    };
}

GStrv flags_parse(const struct verb *verb, const GOptionEntry *entries, int *argc, char ***argv)
{
    g_autoptr(GArray) all = g_array_new(TRUE, TRUE, sizeof(GOptionEntry));
    GStrv values[G_N_ELEMENTS(flags)] = {0};
    gboolean switches[G_N_ELEMENTS(flags)] = {0};

    for (size_t i = 0; i < G_N_ELEMENTS(flags); i++) {
        const GOptionEntry entry = entry_for(&flags[i], &values[i], &switches[i]);

        g_array_append_val(all, entry);
    }
    g_array_append_val(all, force_entry);
    for (; entries && entries->long_name; entries++)
        g_array_append_vals(all, entries, 1);
    cli_parse(verb, &g_array_index(all, GOptionEntry, 0), argc, argv);

    GStrv environment = g_new0(char *, 1);

    for (size_t i = 0; i < G_N_ELEMENTS(flags); i++) {
        g_auto(GStrv) given = values[i];
        g_autofree char *joined = given ? g_strjoinv(",", given) : NULL;

        if (given)
            set_checked(verb, &environment, flags[i].id, flags[i].name,
                        flags[i].adds_up ? joined : given[g_strv_length(given) - 1]);
        else if (switches[i])
            set_checked(verb, &environment, flags[i].id, flags[i].name, "1");
    }
    if (cli_options.socket)
        set_checked(verb, &environment, SETTING_SOCKET, "socket", cli_options.socket);
    return environment;
}

static int words_of(const char *word, const char *name, bool takes_value)
{
    size_t size = strlen(name);

    if (!g_str_has_prefix(word, "--") || strncmp(word + 2, name, size) != 0)
        return 0;
    return word[2 + size] == '=' ? 1 : word[2 + size] == '\0' ? 1 + takes_value : 0;
}

int flags_count_words(const char *word)
{
    int count = words_of(word, "socket", true) + words_of(word, force_entry.long_name, false);

    for (size_t i = 0; i < G_N_ELEMENTS(flags) && count == 0; i++)
        count = words_of(word, flags[i].name, flags[i].value != NULL);
    return count;
}
