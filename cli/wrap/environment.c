#include "cli/wrap/environment.h"

#include "cli/cli.h"
#include "cli/host.h"
#include "common/text.h"

#define ASAN_ANY_ORDER "verify_asan_link_order=0"

enum {
    NAME_SIZE_MAX = 32,
    NEAR_MISS_EDITS = 2,
};

void environment_merge(GStrv *environment, GStrv assignments)
{
    for (char **assignment = assignments; assignment && *assignment; assignment++) {
        g_auto(GStrv) pair = g_strsplit(*assignment, "=", 2);

        if (pair[0] && pair[1])
            *environment = g_environ_setenv(*environment, pair[0], pair[1], TRUE);
    }
}

const struct settings *environment_settings(GStrv environment)
{
    static struct settings settings;

    for (enum setting_id id = 0; id < SETTING_COUNT; id++) {
        const char *value = g_environ_getenv(environment, settings_table[id].variable);

        settings_parse(&settings, id, value ? value : "");
    }
    return &settings;
}

bool environment_is_off(GStrv environment)
{
    const struct settings *settings = environment_settings(environment);

    return settings->mode == INSPACE_MODE_OFF && !settings_forbid_fallback(settings);
}

/* Levenshtein's distance, whatever the letter case. `name` is shorter than NAME_SIZE_MAX. */
static size_t count_edits(const char *name, const char *variable)
{
    size_t size = strlen(name);
    size_t row[NAME_SIZE_MAX];

    for (size_t i = 0; i <= size; i++)
        row[i] = i;
    for (; *variable; variable++) {
        size_t diagonal = row[0]++;

        for (size_t i = 1; i <= size; i++) {
            size_t replaced = diagonal + (g_ascii_toupper(name[i - 1]) != *variable);

            diagonal = row[i];
            row[i] = MIN(replaced, MIN(row[i], row[i - 1]) + 1);
        }
    }
    return row[size];
}

static char *question_name(const char *name)
{
    const char *nearest = NULL;
    size_t least = G_MAXSIZE;

    for (enum setting_id id = 0; id < SETTING_COUNT && strlen(name) < NAME_SIZE_MAX; id++) {
        size_t edits = count_edits(name, settings_table[id].variable);

        if (g_str_equal(name, settings_table[id].variable))
            return NULL;
        if (edits < least) {
            least = edits;
            nearest = settings_table[id].variable;
        }
    }

    /* The further miss is for a name that is plainly meant for us. */
    bool is_ours =
        g_regex_match_simple("^IN(NER)?_?SPACE", name, G_REGEX_CASELESS | G_REGEX_RAW, 0);

    if (least > (is_ours ? 2 * NEAR_MISS_EDITS : NEAR_MISS_EDITS))
        return NULL;
    return g_strdup_printf("%s has no effect; did you mean %s?", name, nearest);
}

static char *question_networks(GStrv environment, enum setting_id id)
{
    const char *value = g_environ_getenv(environment, settings_table[id].variable);
    g_auto(GStrv) items = g_strsplit(value ? value : "", ",", -1);

    for (char **item = items; *item; item++) {
        g_autofree char *question = text_question_network(g_strstrip(*item));

        if (question)
            return g_strdup_printf("%s: %s", settings_table[id].variable, question);
    }
    return NULL;
}

static void add_question(GPtrArray *questions, char *question)
{
    if (question)
        g_ptr_array_add(questions, question);
}

GStrv environment_questions(GStrv environment)
{
    GPtrArray *questions = g_ptr_array_new();

    for (char **assignment = environment; *assignment; assignment++) {
        g_autofree char *name = g_strndup(*assignment, strcspn(*assignment, "="));

        add_question(questions, question_name(name));
    }
    add_question(questions, question_networks(environment, SETTING_ONLY));
    add_question(questions, question_networks(environment, SETTING_EXCEPT));
    g_ptr_array_add(questions, NULL);
    return (GStrv)g_ptr_array_free(questions, FALSE);
}

static bool names_library(const char *item)
{
    return g_str_equal(item, HOST_LIBRARY) || g_str_has_suffix(item, "/" HOST_LIBRARY);
}

/*
 * Last, since sanitizers and allocators need to be first, and a wrapper such as proxychains has to
 * choose the peer before we connect to it. Any other copy gives way, as it may not load at all.
 */
static void preload_last(GStrv *environment, const char *library)
{
    const char *old = g_environ_getenv(*environment, "LD_PRELOAD");
    g_auto(GStrv) items = g_strsplit_set(old ? old : "", " :", -1);
    g_autoptr(GString) list = g_string_new(NULL);

    for (char **item = items; *item; item++)
        if (**item && !names_library(*item))
            g_string_append_printf(list, "%s:", *item);
    g_string_append(list, library);
    *environment = g_environ_setenv(*environment, "LD_PRELOAD", list->str, TRUE);
}

static void prepend_once(GStrv *environment, const char *variable, const char *item)
{
    const char *old = g_environ_getenv(*environment, variable);
    g_auto(GStrv) items = g_strsplit(old ? old : "", ":", -1);
    g_autofree char *list = g_strjoin(":", item, *items ? old : NULL, NULL);

    if (!g_strv_contains((const char *const *)items, item))
        *environment = g_environ_setenv(*environment, variable, list, TRUE);
}

bool environment_add_library(GStrv *environment)
{
    g_autofree char *library = host_library_path();

    if (!library) {
        cli_warn("cannot find %s relative to this command; build or install it", HOST_LIBRARY);
        return false;
    }
    if (strpbrk(library, ":;$")) {
        cli_warn("the loader cannot name %s: move it to a path without ':', ';' or '$'", library);
        return false;
    }

    /* LD_PRELOAD splits at spaces, and the search path does not. */
    g_autofree char *directory = strchr(library, ' ') ? g_path_get_dirname(library) : NULL;

    if (directory)
        prepend_once(environment, "LD_LIBRARY_PATH", directory);
    preload_last(environment, directory ? HOST_LIBRARY : library);
    return true;
}

void environment_allow_asan(GStrv *environment)
{
    prepend_once(environment, "ASAN_OPTIONS", ASAN_ANY_ORDER);
}

void environment_copy_ours(GStrv *to, GStrv from)
{
    const char *preload = g_environ_getenv(from, "LD_PRELOAD");
    const char *search_path = g_environ_getenv(from, "LD_LIBRARY_PATH");
    const char *asan_options = g_environ_getenv(from, "ASAN_OPTIONS");

    *to = g_environ_setenv(*to, "LD_PRELOAD", preload, TRUE);
    if (search_path && !g_str_has_suffix(preload, "/" HOST_LIBRARY))
        *to = g_environ_setenv(*to, "LD_LIBRARY_PATH", search_path, TRUE);
    if (asan_options && strstr(asan_options, ASAN_ANY_ORDER))
        *to = g_environ_setenv(*to, "ASAN_OPTIONS", asan_options, TRUE);
}
