/* libc's ways to start a program call each other directly, so each needs an entry point. */
#include "preload/base/scan.h"
#include "preload/entry/entry.h"
#include "preload/library.h"
#include "preload/share/launch.h"

#include <alloca.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static int execute(const char *path, bool searches, char *const *arguments,
                   char *const *environment)
{
    return launch(&(struct launch){
        .path = path, .searches = searches, .arguments = arguments, .environment = environment});
}

EXPORT int execve(const char *path, char *const arguments[], char *const environment[])
{
    return OR_PASS(execute(path, false, arguments, environment),
                   REAL(execve)(path, arguments, environment));
}

EXPORT int execvpe(const char *name, char *const arguments[], char *const environment[])
{
    return OR_PASS(execute(name, true, arguments, environment),
                   REAL(execvpe)(name, arguments, environment));
}

EXPORT int execv(const char *path, char *const arguments[])
{
    return execve(path, arguments, environ);
}

EXPORT int execvp(const char *name, char *const arguments[])
{
    return execvpe(name, arguments, environ);
}

/* By its path under /proc, which the relay too can use while the descriptor is open. */
static int execute_at(int directory, const char *path, char *const *arguments,
                      char *const *environment)
{
    char whole[DESCRIPTOR_PATH_SIZE + PATH_MAX];

    if (!path || path[0] == '/' || directory == AT_FDCWD || strlen(path) >= PATH_MAX)
        return execute(path, false, arguments, environment);

    int copy = (int)kernel(fcntl, directory, F_DUPFD, STDERR_FILENO + 1);
    if (copy < 0)
        return copy;
    stpcpy(stpcpy(descriptor_path(whole, copy), path[0] ? "/" : ""), path);

    int result = execute(whole, false, arguments, environment);
    kernel(close, copy);
    return result;
}

EXPORT int execveat(int directory, const char *path, char *const arguments[],
                    char *const environment[], int flags)
{
    return OR_PASS(
        execute_at(directory, path, arguments, environment),
        (int)REAL(syscall)(SYS_execveat, directory, path, arguments, environment, flags));
}

EXPORT int fexecve(int fd, char *const arguments[], char *const environment[])
{
    return OR_PASS(fd < 0 ? PASS : execute_at(fd, "", arguments, environment),
                   REAL(fexecve)(fd, arguments, environment));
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

#define DEFINE_SPAWN(name, searches)                                                               \
    EXPORT int name(pid_t *pid, const char *path, const posix_spawn_file_actions_t *actions,       \
                    const posix_spawnattr_t *attributes, char *const arguments[],                  \
                    char *const environment[])                                                     \
    {                                                                                              \
        int result = launch(&(struct launch){path, searches, arguments, environment, true, pid,    \
                                             actions, attributes});                                \
                                                                                                   \
        return result == PASS ? REAL(name)(pid, path, actions, attributes, arguments, environment) \
                              : -result;                                                           \
    }

DEFINE_SPAWN(posix_spawn, false)
DEFINE_SPAWN(posix_spawnp, true)

EXPORT int system(const char *command)
{
    struct shell_launch shell;
    volatile int result = shell_launch_begin(&shell, command);

    pthread_cleanup_push(shell_launch_end, &shell);
    result = result < 0 ? (int)to_libc(result) : REAL(system)(shell.command);
    pthread_cleanup_pop(true);
    return result;
}

EXPORT FILE *popen(const char *command, const char *mode)
{
    struct shell_launch shell;
    FILE *pipe =
        to_libc(shell_launch_begin(&shell, command)) < 0 ? NULL : REAL(popen)(shell.command, mode);

    shell_launch_end(&shell);
    return pipe;
}

/* The fork that runs no handlers. */
EXPORT pid_t _Fork(void)
{
    library_forking();
    return library_forked(REAL(_Fork)());
}
