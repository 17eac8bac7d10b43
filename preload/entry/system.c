/*
 * libc's system needs the exec list left open until the command ends, for any other thread's child
 * to inherit. Where a list may hold keys we use posix_spawn, which opens it to the shell alone.
 */
#include "preload/base/lock.h"
#include "preload/entry/entry.h"
#include "preload/share/shell.h"
#include "preload/state/key.h"

#include <paths.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    IGNORED_COUNT = 2,
    STATUS_NO_SHELL = W_EXITCODE(127, 0),
};

struct run {
    pid_t child; /* until it has been waited for */
    sigset_t mask;
};

static const int ignored[IGNORED_COUNT] = {SIGINT, SIGQUIT};
static struct sigaction displaced[IGNORED_COUNT];
static unsigned runs;

/* Gives the signals that the shell must not go on ignoring. */
static sigset_t begin_run(struct run *run)
{
    sigset_t set;

    sigemptyset(&set);
    sigaddset(&set, SIGCHLD);
    sigprocmask(SIG_BLOCK, &set, &run->mask);
    sigemptyset(&set);
    process_lock();
    for (size_t i = 0; i < IGNORED_COUNT; i++) {
        if (runs == 0)
            REAL(sigaction)(ignored[i], &(struct sigaction){.sa_handler = SIG_IGN}, &displaced[i]);
        if (displaced[i].sa_handler != SIG_IGN)
            sigaddset(&set, ignored[i]);
    }
    runs++;
    process_unlock();
    return set;
}

static void end_run(void *context)
{
    const struct run *run = context;

    if (run->child > 0 && kernel(kill, run->child, SIGKILL) == 0)
        while (kernel(wait4, run->child) == -EINTR)
            continue;
    process_lock();
    runs--;
    for (size_t i = 0; runs == 0 && i < IGNORED_COUNT; i++)
        REAL(sigaction)(ignored[i], &displaced[i], NULL);
    process_unlock();
    sigprocmask(SIG_SETMASK, &run->mask, NULL);
}

static int spawn_and_wait(struct run *run, const sigset_t *defaults, const char *command)
{
    char *arguments[] = {"sh", "-c", "--", (char *)command, NULL};
    posix_spawnattr_t attributes;
    int status;

    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &run->mask);
    posix_spawnattr_setsigdefault(&attributes, defaults);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETSIGMASK);

    int error = posix_spawn(&run->child, _PATH_BSHELL, NULL, &attributes, arguments, environ);
    posix_spawnattr_destroy(&attributes);
    if (error) {
        errno = error;
        return STATUS_NO_SHELL;
    }
    if (TEMP_FAILURE_RETRY(waitpid(run->child, &status, 0)) < 0)
        status = -1;
    run->child = 0;
    return status;
}

static int run_by_spawning(const char *command)
{
    struct run run = {0};
    sigset_t defaults = begin_run(&run);
    volatile int status;

    pthread_cleanup_push(end_run, &run);
    status = spawn_and_wait(&run, &defaults, command);
    pthread_cleanup_pop(true);
    return status;
}

static int run_by_libc(const char *command)
{
    struct shell_launch shell;
    volatile int result = shell_launch_begin(&shell, command);

    pthread_cleanup_push(shell_launch_end, &shell);
    result = result < 0 ? (int)to_libc(result) : REAL(system)(shell.command);
    pthread_cleanup_pop(true);
    return result;
}

EXPORT int system(const char *command)
{
    return command && cipher_is_loaded() ? run_by_spawning(command) : run_by_libc(command);
}
