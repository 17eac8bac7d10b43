/*
 * `inspace run` becomes its command, so that the process ID, signals and exit status are the
 * command's own. The daemon therefore belongs to a *keeper*: a detached process that the command
 * never sees as a child, and that holds none of its descriptors.
 */
#include "cli/wrap/private_daemon.h"

#include "cli/cli.h"
#include "cli/host.h"
#include "cli/wrap/heirs.h"
#include "cli/wrap/key_dir.h"

#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    START_TIMEOUT_MS = 20000,
    FIRST_PAUSE_MS = 2,
    LONGEST_PAUSE_MS = 2000,
};

struct keeper {
    const char *program;
    const char *directory;
    const char *socket_path;
    const char *key_dir; /* may be NULL */
    struct heirs heirs;
    int command; /* a pidfd */
    int report;  /* to `run`: closed when the daemon is ready, after a message if it never is */
    int signals; /* readable when the daemon has died or we are told to stop */
};

/* Waits for `fd`, which may be -1. False if a signal came instead. */
static bool wait_undisturbed(const struct keeper *keeper, int fd, int timeout_ms)
{
    struct pollfd fds[] = {{keeper->signals, POLLIN, 0}, {fd, POLLIN, 0}};

    return poll(fds, G_N_ELEMENTS(fds), timeout_ms) >= 0 && !fds[0].revents;
}

static void wait_until_unused(const struct keeper *keeper)
{
    int pause_ms = FIRST_PAUSE_MS;

    if (!wait_undisturbed(keeper, keeper->command, -1))
        return;
    while (heirs_remain(&keeper->heirs) && wait_undisturbed(keeper, -1, pause_ms))
        pause_ms = MIN(pause_ms * 2, LONGEST_PAUSE_MS);
}

static bool wait_until_ready(const struct keeper *keeper)
{
    for (int waited = 0; waited < START_TIMEOUT_MS; waited += FIRST_PAUSE_MS) {
        if (host_try_daemon(keeper->socket_path) == 0)
            return true;
        if (!wait_undisturbed(keeper, -1, FIRST_PAUSE_MS))
            break;
    }
    return false;
}

static pid_t spawn_daemon(const struct keeper *keeper, const char *log_path)
{
    g_autofree char *state_dir = g_build_filename(keeper->directory, "state", NULL);
    sigset_t none;
    pid_t pid = fork();

    if (pid != 0)
        return pid;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    g_unsetenv("LD_PRELOAD");
    g_unsetenv("NOTIFY_SOCKET");
    dup2(open(log_path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600), STDERR_FILENO);
    if (keeper->key_dir)
        key_dir_become_owner(keeper->key_dir, keeper->directory);
    prctl(PR_SET_PDEATHSIG, SIGTERM, 0, 0, 0); /* a change of user would clear it */
    execl(keeper->program, keeper->program, "--socket", keeper->socket_path, "--state-dir",
          state_dir, keeper->key_dir ? "--key-dir" : NULL, keeper->key_dir, NULL);
    perror(keeper->program);
    _exit(EXIT_FAILURE);
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status, (void)type, (void)walk;
    return remove(path);
}

static void remove_directory(const char *path)
{
    nftw(path, remove_entry, 8, FTW_DEPTH | FTW_PHYS | FTW_MOUNT);
}

/* Keeps only the keeper's own descriptors, so that no pipe of the command's stays open. */
static void detach(struct keeper *keeper)
{
    int command = fcntl(keeper->command, F_DUPFD, STDERR_FILENO + 3);
    int report = fcntl(keeper->report, F_DUPFD, STDERR_FILENO + 3);
    int null = open("/dev/null", O_RDWR);
    sigset_t signals;

    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        dup2(null, fd);
    keeper->command = dup3(command, STDERR_FILENO + 1, O_CLOEXEC);
    keeper->report = dup3(report, STDERR_FILENO + 2, O_CLOEXEC);
    closefrom(STDERR_FILENO + 3);

    sigemptyset(&signals);
    sigaddset(&signals, SIGCHLD);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGHUP);
    sigaction(SIGCHLD, &(struct sigaction){.sa_flags = SA_NOCLDSTOP}, NULL);
    sigaction(SIGPIPE, &(struct sigaction){.sa_handler = SIG_IGN}, NULL);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    keeper->signals = signalfd(-1, &signals, SFD_CLOEXEC);
}

static void keep(struct keeper *keeper)
{
    g_autofree char *log_path = g_build_filename(keeper->directory, "log", NULL);
    g_autofree char *log = NULL;

    detach(keeper);

    pid_t daemon = spawn_daemon(keeper, log_path);

    if (daemon > 0 && wait_until_ready(keeper)) {
        close(keeper->report);
        wait_until_unused(keeper);
    } else if (g_file_get_contents(log_path, &log, NULL, NULL)) {
        dprintf(keeper->report, "%s", g_strchomp(log));
    }
    if (daemon > 0) {
        kill(daemon, SIGTERM);
        waitpid(daemon, NULL, 0);
    }
    remove_directory(keeper->directory);
}

/* Returns what the keeper reported, once it has. */
static char *launch(struct keeper *keeper)
{
    char message[1024];
    int report[2];

    if (keeper->command < 0 || pipe2(report, O_CLOEXEC) < 0)
        return g_strdup(g_strerror(errno));
    keeper->report = report[1];

    pid_t go_between = fork();

    if (go_between == 0) {
        if (setsid() > 0 && fork() == 0)
            keep(keeper);
        _exit(EXIT_SUCCESS);
    }
    close(report[1]);
    if (go_between > 0)
        waitpid(go_between, NULL, 0);

    ssize_t size = read(report[0], message, sizeof message);

    close(report[0]);
    return size > 0 ? g_strndup(message, (gsize)size) : g_strdup("it did not become ready");
}

/* Others may enter it, since the socket's own mode says who may use the daemon. */
static char *make_directory(void)
{
    const char *parent = g_get_tmp_dir();
    bool suits = g_path_is_absolute(parent) && strlen(parent) < sizeof(struct sockaddr_un) / 2;
    g_autofree char *path = g_build_filename(suits ? parent : "/tmp", "inspace-XXXXXX", NULL);

    if (g_mkdtemp_full(path, 0755))
        return g_steal_pointer(&path);
    cli_warn("cannot start a private daemon: %s: %s", path, g_strerror(errno));
    return NULL;
}

char *private_daemon_start(const char *key_dir)
{
    g_autofree char *program = host_daemon_path();
    g_autofree char *directory = program ? make_directory() : NULL;

    if (!program)
        cli_warn("cannot start a private daemon: inspaced is not installed with this command");
    if (!directory)
        return NULL;

    g_autofree char *socket_path = g_build_filename(directory, "inspaced.sock", NULL);
    struct keeper keeper = {
        .program = program,
        .directory = directory,
        .socket_path = socket_path,
        .key_dir = key_dir,
        .heirs = heirs_of(socket_path),
        .command = (int)syscall(SYS_pidfd_open, getpid(), 0),
    };
    g_autofree char *problem = launch(&keeper);

    close(keeper.command);
    if (host_try_daemon(socket_path) == 0) {
        heirs_mark_self(&keeper.heirs);
        return g_steal_pointer(&socket_path);
    }
    cli_warn("cannot start a private daemon: %s", problem);
    remove_directory(directory);
    return NULL;
}
