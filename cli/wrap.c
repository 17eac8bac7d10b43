#include "cli/wrap.h"

#include "cli/host.h"
#include "wrap/executable.h"
#include "wrap/settings.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>
#include <unistd.h>

enum {
    STATUS_CANNOT_EXECUTE = 126,
    STATUS_NOT_FOUND = 127,
};

/* --socket is common to all verbs, and --require takes no value. */
static const struct flag {
    enum setting_id id;
    bool adds_up; /* when repeated */
    const char *name;
    const char *value;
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
    {SETTING_LOG, false, "log", "PATH", "Log JSON lines there, or to stderr (INSPACE_LOG)"},
};

static void set_checked(const struct verb *verb, GStrv *environment, enum setting_id id,
                        const char *flag, const char *value)
{
    static struct settings scratch;
    bool is_path = id == SETTING_SOCKET || (id == SETTING_LOG && !g_str_equal(value, "stderr"));

    /* The program may change its directory. */
    g_autofree char *here = g_get_current_dir();
    g_autofree char *text =
        is_path && *value && *value != '/' ? g_build_filename(here, value, NULL) : g_strdup(value);
    const char *error = settings_parse(&scratch, id, text);

    if (error)
        exit(cli_usage_error(verb, "--%s '%.80s': %s; valid: %s", flag, value, error,
                             settings_table[id].valid));
    *environment = g_environ_setenv(*environment, settings_table[id].variable, text, TRUE);
}

GStrv wrap_parse(const struct verb *verb, const GOptionEntry *entries, int *argc, char ***argv)
{
    g_autoptr(GArray) all = g_array_new(TRUE, TRUE, sizeof(GOptionEntry));
    GStrv values[G_N_ELEMENTS(flags)] = {0};
    gboolean require = FALSE;
    const GOptionEntry require_entry = {
        .long_name = "require",
        .arg_data = &require,
        .description = "Fail rather than fall back (INSPACE_REQUIRE)",
    };

    for (size_t i = 0; i < G_N_ELEMENTS(flags); i++) {
        const GOptionEntry entry = {
            flags[i].name, 0, 0, G_OPTION_ARG_FILENAME_ARRAY, &values[i], flags[i].help,
            flags[i].value};

        g_array_append_val(all, entry);
    }
    g_array_append_val(all, require_entry);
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
    }
    if (require)
        set_checked(verb, &environment, SETTING_REQUIRE, "require", "1");
    if (cli_options.socket)
        set_checked(verb, &environment, SETTING_SOCKET, "socket", cli_options.socket);
    return environment;
}

static bool preloads_library(const char *preload)
{
    g_auto(GStrv) items = g_strsplit_set(preload ? preload : "", " :", -1);

    for (char **item = items; *item; item++)
        if (g_str_equal(*item, HOST_LIBRARY) || g_str_has_suffix(*item, "/" HOST_LIBRARY))
            return true;
    return false;
}

/* At the end, because sanitizers and allocators need to stay first. */
static void append_to_list(GStrv *environment, const char *variable, const char *item)
{
    const char *old = g_environ_getenv(*environment, variable);
    g_autofree char *list = old && *old ? g_strconcat(old, ":", item, NULL) : g_strdup(item);

    *environment = g_environ_setenv(*environment, variable, list, TRUE);
}

bool wrap_add_library(GStrv *environment)
{
    g_autofree char *library = host_library_path();

    if (preloads_library(g_environ_getenv(*environment, "LD_PRELOAD")))
        return true;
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
        append_to_list(environment, "LD_LIBRARY_PATH", directory);
    append_to_list(environment, "LD_PRELOAD", directory ? HOST_LIBRARY : library);
    return true;
}

static bool open_program(void *context, const char *path, struct executable_status *out)
{
    struct stat file;
    struct statvfs mount;

    if (stat(path, &file) < 0)
        return false;
    *out = (struct executable_status){
        .mode = file.st_mode,
        .owner = file.st_uid,
        .group = file.st_gid,
        .has_capabilities = getxattr(path, "security.capability", NULL, 0) > 0,
        .nosuid = statvfs(path, &mount) == 0 && (mount.f_flag & ST_NOSUID),
    };
    *(int *)context = S_ISREG(file.st_mode) ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    return true;
}

static ssize_t read_program(void *context, void *buffer, size_t size, uint64_t offset)
{
    return pread(*(int *)context, buffer, size, (off_t)offset);
}

static void close_program(void *context)
{
    if (*(int *)context >= 0)
        close(*(int *)context);
}

void wrap_check_program(const char *command)
{
    int fd = -1;
    const struct executable_host host = {
        .uid = getuid(),
        .euid = geteuid(),
        .gid = getgid(),
        .egid = getegid(),
        .no_new_privs = prctl(PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0) == 1,
        .context = &fd,
        .open = open_program,
        .read = read_program,
        .close = close_program,
    };
    g_autofree char *path = g_find_program_in_path(command);
    char interpreter[EXECUTABLE_HEAD_SIZE];
    enum executable_verdict verdict =
        path ? executable_inspect(&host, path, interpreter) : EXECUTABLE_MISSING;

    /* exec reports a missing file, and hands an unknown format to the shell. */
    if (verdict == EXECUTABLE_PRELOADS || verdict == EXECUTABLE_MISSING ||
        verdict == EXECUTABLE_UNKNOWN)
        return;
    cli_warn("warning: %s%s%s %s, so the library %s take effect in it: expect plain TCP", path,
             *interpreter ? ": its interpreter " : "", interpreter,
             executable_verdict_text(verdict),
             verdict == EXECUTABLE_UNREADABLE ? "may not" : "cannot");
}

int wrap_exec(char **argv, char **environment)
{
    execvpe(argv[0], argv, environment);

    int error = errno;

    cli_warn("cannot run '%s': %s", argv[0], g_strerror(error));
    return error == ENOENT ? STATUS_NOT_FOUND : STATUS_CANNOT_EXECUTE;
}
