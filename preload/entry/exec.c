/* libc's ways to start a program call each other directly, so each needs an entry point. */
#include "preload/entry/entry.h"
#include "preload/library.h"
#include "preload/share/inherit.h"
#include "preload/share/launch.h"
#include "preload/share/shell.h"
#include "preload/share/stray.h"
#include "preload/state/descriptor.h"

#include <alloca.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <wordexp.h>

#ifndef AT_EXECVE_CHECK
#define AT_EXECVE_CHECK 0x10000
#endif

#define SPAWN_PARAMETERS                                                                           \
    int *child, const char *path, const posix_spawn_file_actions_t *actions,                       \
        const posix_spawnattr_t *attributes, char *const arguments[], char *const environment[]

/* Older headers lack these. */
EXPORT int pidfd_spawn(SPAWN_PARAMETERS);
EXPORT int pidfd_spawnp(SPAWN_PARAMETERS);
EXPORT int pidfd_getfd(int pidfd, int target, unsigned flags);

static int start_by_path(const struct launch *call)
{
    return (int)CAUGHT((call->searches ? REAL(execvpe) : REAL(execve))(
        call->program.path, call->arguments, call->environment));
}

static int start_at(const struct launch *call)
{
    return (int)kernel(execveat, call->program.directory, call->program.path, call->arguments,
                       call->environment, call->program.flags);
}

static int execute(int (*start)(const struct launch *), struct program program, bool searches,
                   char *const *arguments, char *const *environment)
{
    library_start();
    return (int)to_libc(launch(&(struct launch){.start = start,
                                                .program = program,
                                                .searches = searches,
                                                .arguments = arguments,
                                                .environment = environment}));
}

EXPORT int execve(const char *path, char *const arguments[], char *const environment[])
{
    return execute(start_by_path, (struct program){AT_FDCWD, path, 0}, false, arguments,
                   environment);
}

EXPORT int execvpe(const char *name, char *const arguments[], char *const environment[])
{
    return execute(start_by_path, (struct program){AT_FDCWD, name, 0}, true, arguments,
                   environment);
}

EXPORT int execv(const char *path, char *const arguments[])
{
    return execve(path, arguments, environ);
}

EXPORT int execvp(const char *name, char *const arguments[])
{
    return execvpe(name, arguments, environ);
}

EXPORT int execveat(int directory, const char *path, char *const arguments[],
                    char *const environment[], int flags)
{
    /* It asks whether the file may be executed, and starts nothing. */
    if (flags & AT_EXECVE_CHECK)
        return (int)to_libc(kernel(execveat, directory, path, arguments, environment, flags));
    return execute(start_at, (struct program){directory, path, flags}, false, arguments,
                   environment);
}

EXPORT int fexecve(int fd, char *const arguments[], char *const environment[])
{
    /* libc's header says that this cannot be NULL, and libc checks all the same. */
    char *const *volatile given = arguments;

    if (fd < 0 || !given || !environment)
        return (int)to_libc(-EINVAL);
    return execveat(fd, "", arguments, environment, AT_EMPTY_PATH);
}

static int execute_list(int (*run)(const char *, char *const *, char *const *), const char *path,
                        const char *first, va_list list, bool has_environment)
{
    size_t count = 1;
    va_list copy;

    va_copy(copy, list);
    for (const char *argument = first; argument; argument = va_arg(copy, char *))
        count++;
    va_end(copy);

    char **arguments = alloca(count * sizeof *arguments);
    for (size_t i = 0; i < count; i++)
        arguments[i] = i == 0 ? (char *)first : va_arg(list, char *);
    return run(path, arguments, has_environment ? va_arg(list, char **) : environ);
}

#define DEFINE_LIST_FORM(name, run, has_environment)                                               \
    EXPORT int name(const char *path, const char *first, ...)                                      \
    {                                                                                              \
        va_list list;                                                                              \
                                                                                                   \
        va_start(list, first);                                                                     \
        int result = execute_list(run, path, first, list, has_environment);                        \
        va_end(list);                                                                              \
        return result;                                                                             \
    }

DEFINE_LIST_FORM(execl, execve, false)
DEFINE_LIST_FORM(execle, execve, true)
DEFINE_LIST_FORM(execlp, execvpe, false)

/* A libc that lacks the pidfd forms gives ENOSYS, as one that has them does on an old kernel. */
#define DEFINE_SPAWNS(name)                                                                        \
    static int start_by_##name(const struct launch *call)                                          \
    {                                                                                              \
        int error = (call->searches ? REAL(name##p) : REAL(name))(                                 \
            call->child, call->program.path, call->actions, call->attributes, call->arguments,     \
            call->environment);                                                                    \
                                                                                                   \
        return error < 0 ? -ENOSYS : -error;                                                       \
    }                                                                                              \
    DEFINE_SPAWN(name, start_by_##name, false)                                                     \
    DEFINE_SPAWN(name##p, start_by_##name, true)

#define DEFINE_SPAWN(name, start, searches)                                                        \
    EXPORT int name(SPAWN_PARAMETERS)                                                              \
    {                                                                                              \
        struct program program = {AT_FDCWD, path, 0};                                              \
                                                                                                   \
        library_start();                                                                           \
        return -launch(&(struct launch){start, program, searches, arguments, environment, true,    \
                                        child, actions, attributes});                              \
    }

DEFINE_SPAWNS(posix_spawn)
DEFINE_SPAWNS(pidfd_spawn)

EXPORT FILE *popen(const char *command, const char *mode)
{
    struct shell_launch shell;
    FILE *pipe =
        to_libc(shell_launch_begin(&shell, command)) < 0 ? NULL : REAL(popen)(shell.command, mode);

    shell_launch_end(&shell);
    return pipe;
}

/* Its commands cannot be rewritten, so they get the list and the environment as it is. */
EXPORT int wordexp(const char *words, wordexp_t *result, int flags)
{
    struct shell_launch shell;
    bool runs = !(flags & WRDE_NOCMD) && (strchr(words, '`') || strstr(words, "$("));
    bool safe = shell_launch_begin(&shell, runs ? words : NULL) == 0 && !shell.rewritten;
    int error = REAL(wordexp)(words, result, safe ? flags : flags | WRDE_NOCMD);

    shell_launch_end(&shell);
    return error;
}

int pidfd_getfd(int pidfd, int target, unsigned flags)
{
    int fd = (int)kernel(pidfd_getfd, pidfd, target, flags);

    if (fd >= 0) {
        library_start();
        descriptor_forget(fd);
        inherit_unannounced(fd, pidfd_process(pidfd), false);
    }
    return (int)to_libc(fd);
}

/* The fork that runs no handlers. */
EXPORT pid_t _Fork(void)
{
    library_forking();
    return library_forked(REAL(_Fork)());
}

EXPORT void _exit(int status)
{
    library_exiting_abruptly();
    REAL(_exit)(status);
    __builtin_unreachable();
}

EXPORT void _Exit(int status)
{
    _exit(status);
}
