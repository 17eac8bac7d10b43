/*
 * inspace-relay: the library starts it, and people never do. It has two jobs.
 *
 * In place of a program that cannot load the library, it forks a relay for each framed connection
 * that it has inherited, puts the relay's socket pair on that connection's descriptors, and then
 * executes the program. With RELAY_ARGUMENT, it is itself the relay behind a proxy.
 */
#include "preload/base/scan.h"
#include "preload/relay/relay.h"
#include "preload/share/inherit.h"
#include "preload/share/proxy.h"
#include "preload/share/rights.h"
#include "preload/share/transfer.h"
#include "preload/state/descriptor.h"
#include "preload/state/log.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    PROXY_GRACE_MS = 1000,
    STATUS_USAGE = 2,
    STATUS_CANNOT_EXECUTE = 126,
    STATUS_NOT_FOUND = 127,
};

static void close_unless_needed(void *context, int fd)
{
    const struct relay *relay = context;

    if (fd == relay->connection || fd == relay->near || fd == relay->far ||
        fd == private_fd(&relay->sock->arena->file))
        return;
    descriptor_forget(fd);
    close(fd);
}

static _Noreturn void serve(struct relay *relay)
{
    sigset_t none;

    setsid();
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    log_open("");
    scan_descriptors(close_unless_needed, relay);
    relay->sock->is_relay = true;
    relay_run(relay);
    _exit(EXIT_SUCCESS);
}

static int serve_proxy(void)
{
    struct relay relay = {.near = STDIN_FILENO, .grace_ms = PROXY_GRACE_MS};

    relay.sock = transfer_receive(relay.near, &relay.connection, &relay.far);
    if (relay.sock)
        serve(&relay);
    return EXIT_FAILURE;
}

/* As an orphan, since the program does not expect a child. Returns 0 or an errno. */
static int fork_relay(struct relay *relay)
{
    uint8_t error = EAGAIN;
    pid_t child = fork();

    if (child == 0 && fork() == 0)
        serve(relay);
    if (child == 0)
        _exit(EXIT_SUCCESS);
    if (child > 0)
        waitpid(child, NULL, 0);
    close(relay->near);
    /* The relay may have made it non-blocking already. */
    poll(&(struct pollfd){.fd = relay->far, .events = POLLIN}, 1, -1);
    recv(relay->far, &error, 1, 0);
    return error;
}

/* Returns 0 or -errno. */
static int start_relay(struct relay *relay, int fd)
{
    int ends[2];

    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0)
        return -errno;
    relay->near = ends[0];
    relay->far = fd;
    relay->connection = fcntl(fd, F_DUPFD_CLOEXEC, 0);

    /* Closing any descriptor of it would drop the lock (relay.c), so that comes last. */
    int error = relay->connection < 0 ? errno : 0;
    for (int each = table_next(0); each >= 0; each = table_next(each + 1))
        if (table_get(each) == &relay->sock->object)
            dup2(ends[1], each);
    close(ends[1]);
    fcntl(fd, F_SETLK, &(struct flock){.l_type = F_WRLCK});
    if (!error)
        error = fork_relay(relay);
    close(relay->connection);
    return -error;
}

static void hand_to_relay(struct sock *sock, int fd)
{
    struct relay relay = {.sock = sock};
    int result = start_relay(&relay, fd);

    log_event("relay", sock->shared, "cause", result < 0 ? "refused" : "exec");
    for (int each = table_next(0); each >= 0; each = table_next(each + 1)) {
        if (table_get(each) != &sock->object)
            continue;
        descriptor_forget(each);
        if (result < 0)
            descriptor_disable(each);
    }
}

static int execute(const char *program, char **arguments)
{
    char **end = environ;

    for (int fd = table_next(0); fd >= 0; fd = table_next(fd + 1)) {
        struct sock *sock = table_intercepts(fd) ? sock_hold(fd) : NULL;

        if (sock && sock_hand_over(sock, fd))
            hand_to_relay(sock, fd);
        if (sock)
            sock_release(sock);
    }

    /* The empty LD_PRELOAD that was added for us. */
    while (*end)
        end++;
    if (end > environ)
        end[-1] = NULL;
    execv(program, arguments);

    int error = errno;
    fprintf(stderr, "inspace-relay: cannot run the program: %s\n", strerror(error));
    return error == ENOENT ? STATUS_NOT_FOUND : STATUS_CANNOT_EXECUTE;
}

int main(int count, char **arguments)
{
    if (*inherited_program())
        return execute(inherited_program(), arguments);
    if (count == 2 && strcmp(arguments[1], RELAY_ARGUMENT) == 0)
        return serve_proxy();
    fputs("inspace-relay: this is for libinspace.so to start; see inspace(7)\n", stderr);
    return STATUS_USAGE;
}
