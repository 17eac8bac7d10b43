#include "cli/wrap/unit.h"

#include "cli/cli.h"
#include "cli/host.h"
#include "cli/wrap/command.h"
#include "cli/wrap/environment.h"
#include "ipc/control.h"

#include <glob.h>

struct unit {
    GHashTable *properties;
    GStrv environment;
    const char *library;
    const char *socket;
};

GHashTable *unit_properties_new(void)
{
    return g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
}

void unit_properties_add(GHashTable *properties, const char *assignment)
{
    const char *equals = strchr(assignment, '=');

    if (!equals)
        return;

    char *name = g_strndup(assignment, (gsize)(equals - assignment));
    const char *old = unit_property(properties, name);

    g_hash_table_insert(properties, name, g_strconcat(old, *old ? " " : "", equals + 1, NULL));
}

const char *unit_property(GHashTable *properties, const char *name)
{
    const char *value = g_hash_table_lookup(properties, name);

    return value ? value : "";
}

static GStrv words_of(const struct unit *unit, const char *property)
{
    GStrv words = NULL;

    g_shell_parse_argv(unit_property(unit->properties, property), NULL, &words, NULL);
    return words ? words : g_new0(char *, 1);
}

/* Of the listed paths that hold `path`, the length of the longest plus one, or else 0. */
static size_t closest_cover(const struct unit *unit, const char *property, const char *path)
{
    g_auto(GStrv) entries = words_of(unit, property);
    size_t closest = 0;

    for (char **entry = entries; *entry; entry++) {
        const char *start = *entry + strspn(*entry, "-+");
        size_t size = strcspn(start, ":");

        while (size > 0 && start[size - 1] == '/')
            size--;
        if (*start == '/' && strncmp(path, start, size) == 0 && (!path[size] || path[size] == '/'))
            closest = MAX(closest, size + 1);
    }
    return closest;
}

static bool hides(const struct unit *unit, const char *property, const char *path)
{
    const char *value = unit_property(unit->properties, property);
    g_autofree char *within_root = g_build_filename(value, path, NULL);

    if (closest_cover(unit, "BindPaths", path) || closest_cover(unit, "BindReadOnlyPaths", path))
        return false;
    if (g_str_has_prefix(property, "Root"))
        return !g_file_test(within_root, G_FILE_TEST_EXISTS);
    return closest_cover(unit, property, path) > 0;
}

static bool hides_library(const struct unit *unit, const char *property)
{
    return hides(unit, property, unit->library);
}

static bool hides_socket(const struct unit *unit, const char *property)
{
    return hides(unit, property, unit->socket);
}

static bool forbids_mapping(const struct unit *unit, const char *property)
{
    return closest_cover(unit, property, unit->library) >
           closest_cover(unit, "ExecPaths", unit->library);
}

static bool unsets_ours(const struct unit *unit, const char *property)
{
    g_auto(GStrv) names = words_of(unit, property);

    for (char **name = names; *name; name++)
        if ((g_str_has_prefix(*name, "LD_PRELOAD") || g_str_has_prefix(*name, "INSPACE_")) &&
            (g_environ_getenv(unit->environment, *name) ||
             g_strv_contains((const char *const *)unit->environment, *name)))
            return true;
    return false;
}

/* Such a file wins over our Environment= lines. */
static bool file_overrides(const struct unit *unit, const char *text)
{
    g_autoptr(GRegex) assignment =
        g_regex_new("^\\s*(LD_PRELOAD|INSPACE_\\w+)[ \\t]*=[ \\t]*([\"']?)(.*?)\\2[ \\t\\r]*$",
                    G_REGEX_RAW | G_REGEX_MULTILINE, 0, NULL);
    g_autoptr(GMatchInfo) match = NULL;

    for (g_regex_match(assignment, text, 0, &match); g_match_info_matches(match);
         g_match_info_next(match, NULL)) {
        g_autofree char *name = g_match_info_fetch(match, 1);
        g_autofree char *value = g_match_info_fetch(match, 3);
        const char *ours = g_environ_getenv(unit->environment, name);

        if (g_str_equal(name, "LD_PRELOAD") ? !strstr(value, HOST_LIBRARY)
                                            : ours && !g_str_equal(ours, value))
            return true;
    }
    return false;
}

static bool replaces_ours(const struct unit *unit, const char *property)
{
    g_auto(GStrv) patterns = words_of(unit, property);
    bool replaces = false;

    for (char **pattern = patterns; *pattern; pattern++) {
        glob_t files = {0};

        glob(*pattern + (**pattern == '-'), 0, NULL, &files);
        for (size_t i = 0; i < files.gl_pathc; i++) {
            g_autofree char *text = NULL;

            replaces |= g_file_test(files.gl_pathv[i], G_FILE_TEST_IS_REGULAR) &&
                        g_file_get_contents(files.gl_pathv[i], &text, NULL, NULL) &&
                        file_overrides(unit, text);
        }
        globfree(&files);
    }
    return replaces;
}

static bool is_yes(const struct unit *unit, const char *property)
{
    return settings_answer(unit_property(unit->properties, property)) == ANSWER_YES;
}

static bool lacks_unix(const struct unit *unit, const char *property)
{
    const char *families = unit_property(unit->properties, property);

    return (*families == '~') == (strstr(families, "AF_UNIX") != NULL);
}

static const struct obstacle {
    const char *property;
    bool (*applies)(const struct unit *unit, const char *property); /* NULL: whenever it is set */
    bool keeps_library_out;
    const char *effect;
} obstacles[] = {
    {"RootDirectory", hides_library, true, "lacks " HOST_LIBRARY},
    {"RootImage", hides_library, true, "may lack " HOST_LIBRARY},
    {"InaccessiblePaths", hides_library, true, "hides " HOST_LIBRARY},
    {"TemporaryFileSystem", hides_library, true, "hides " HOST_LIBRARY},
    {"NoExecPaths", forbids_mapping, true, "covers " HOST_LIBRARY ", and ExecPaths= does not"},
    {"UnsetEnvironment", unsets_ours, true, "removes LD_PRELOAD or a setting"},
    {"EnvironmentFile", replaces_ours, true, "replaces LD_PRELOAD or a setting"},
    {"RootDirectory", hides_socket, false, "lacks the daemon's socket"},
    {"RootImage", hides_socket, false, "lacks the daemon's socket"},
    {"InaccessiblePaths", hides_socket, false, "hides the daemon's socket"},
    {"TemporaryFileSystem", hides_socket, false, "hides the daemon's socket"},
    {"PrivateNetwork", is_yes, false, "puts it in another network namespace"},
    {"NetworkNamespacePath", NULL, false, "puts it in another network namespace"},
    {"RestrictAddressFamilies", lacks_unix, false, "leaves out AF_UNIX"},
};

bool unit_admit(const char *name, GHashTable *properties, GStrv environment)
{
    g_autofree char *library = host_library_path();
    const char *socket = g_environ_getenv(environment, settings_table[SETTING_SOCKET].variable);
    const struct unit unit = {properties, environment, library ? library : "",
                              socket ? socket : CONTROL_DEFAULT_SOCKET};
    bool admitted = true;

    for (const struct obstacle *it = obstacles; it < obstacles + G_N_ELEMENTS(obstacles); it++) {
        if (!*unit_property(properties, it->property) ||
            (it->applies && !it->applies(&unit, it->property)))
            continue;

        g_autofree char *cause = g_strdup_printf("%s= of %s %s", it->property, name, it->effect);

        if (it->keeps_library_out)
            admitted &= command_may_run_plain(cause, environment);
        else
            cli_warn("warning: %s, so the daemon cannot serve it", cause);
    }
    return admitted;
}
