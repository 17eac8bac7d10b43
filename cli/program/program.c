#include "cli/program/program.h"

#include "cli/program/inline_calls.h"
#include "wrap/executable.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <sys/auxv.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>
#include <unistd.h>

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

static enum executable_verdict judge(const char *path, char interpreter[EXECUTABLE_HEAD_SIZE])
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

    return executable_inspect(&host, path, interpreter);
}

/* As ldd(1) does, this asks our own loader, and so runs nothing of the program's. */
static char *list_libraries(const char *path, GStrv environment)
{
    g_auto(GStrv) plain = g_environ_unsetenv(g_strdupv(environment), "LD_PRELOAD");
    g_autofree char *real_path = realpath(path, NULL); /* for $ORIGIN */
    char *listing = NULL;
    Dl_info loader;

    if (real_path && dladdr(GSIZE_TO_POINTER(getauxval(AT_BASE)), &loader))
        g_spawn_sync(NULL, (char *[]){(char *)loader.dli_fname, "--list", real_path, NULL}, plain,
                     G_SPAWN_STDERR_TO_DEV_NULL, NULL, NULL, &listing, NULL, NULL, NULL);
    return listing ? listing : g_strdup("");
}

/* System calls are these files' job. */
static bool is_libc_or_ours(const char *path)
{
    return g_regex_match_simple("/(ld|ld-linux[^/]*|libc|libpthread|librt|libinspace)"
                                "(-[0-9.]+)?\\.so[0-9.]*$",
                                path, G_REGEX_RAW, 0);
}

static char *describe_bypass(const char *path, const char *user)
{
    g_autofree char *calls = is_libc_or_ours(path) ? NULL : inline_calls_in(path);

    if (!calls)
        return NULL;
    return g_strdup_printf("%s%s%s makes its own system calls (%s)", user ? user : "",
                           user ? ": its library " : "", path, calls);
}

static void examine_libraries(struct program *program, const char *path, GStrv environment)
{
    g_autofree char *listing = list_libraries(path, environment);
    g_autoptr(GRegex) line =
        g_regex_new("^\t(?:.*? => )?(.*/.*) \\(0x", G_REGEX_RAW | G_REGEX_MULTILINE, 0, NULL);
    g_autoptr(GMatchInfo) match = NULL;

    program->needs_asan = strstr(listing, "\tlibasan.so") || strstr(listing, "\tlibclang_rt.asan");
    for (g_regex_match(line, listing, 0, &match); g_match_info_matches(match) && !program->bypass;
         g_match_info_next(match, NULL)) {
        g_autofree char *library = g_match_info_fetch(match, 1);

        program->bypass = describe_bypass(library, path);
    }
}

struct program program_examine(const char *command, GStrv environment)
{
    struct program program = {.path = g_find_program_in_path(command)};
    char interpreter[EXECUTABLE_HEAD_SIZE];
    enum executable_verdict verdict =
        program.path ? judge(program.path, interpreter) : EXECUTABLE_MISSING;

    /* exec reports a missing file, and hands an unknown format to the shell. */
    if (verdict == EXECUTABLE_MISSING || verdict == EXECUTABLE_UNKNOWN)
        return program;

    const char *file = *interpreter ? interpreter : program.path;

    if (verdict == EXECUTABLE_PRELOADS || verdict == EXECUTABLE_FOREIGN)
        program.bypass = describe_bypass(file, NULL);
    if (verdict == EXECUTABLE_PRELOADS) {
        examine_libraries(&program, file, environment);
        return program;
    }
    program.is_unreadable = verdict == EXECUTABLE_UNREADABLE;
    program.shut_out =
        g_strdup_printf("%s%s%s %s", program.path, *interpreter ? ": its interpreter " : "",
                        interpreter, executable_verdict_text(verdict));
    return program;
}

void program_clear(struct program *program)
{
    g_free(program->path);
    g_free(program->shut_out);
    g_free(program->bypass);
    *program = (struct program){0};
}
