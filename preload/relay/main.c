/*
 * inspace-relay: the library starts it, and people never do. It has two jobs.
 *
 * In place of a program that cannot load the library, it forks a relay for each framed connection
 * that it has inherited, puts the relay's socket pair on that connection's descriptors, and then
 * executes the program. With RELAY_ARGUMENT, it is itself the relay behind a proxy.
 */
#include "preload/base/real.h"
#include "preload/relay/process.h"
#include "preload/share/inherit.h"
#include "preload/share/proxy.h"
#include "preload/share/rights.h"
#include "preload/state/choices.h"
#include "preload/state/descriptor.h"
#include "preload/state/log.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum {
    STATUS_USAGE = 2,
    STATUS_CANNOT_EXECUTE = 126,
    STATUS_NOT_FOUND = 127,
};

/* As an orphan, since the program does not expect a child. Returns 0 or an errno. */
static int fork_relay(struct relay *relay)
{
    uint8_t error = EAGAIN;
    pid_t child = fork();

    if (child == 0 && fork() == 0)
        relay_become(relay);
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

static void let_go(struct sock *sock, bool disable)
{
    for (int each; (each = sock->object.fd) >= 0;) {
        descriptor_forget(each);
        if (disable)
            descriptor_disable(each);
    }
}

static void hand_over(struct sock *sock, int fd)
{
    /* The program would accept plain connections. */
    if (sock_phase(sock) == PHASE_LISTENING && choices_require_encryption(&sock->shared->choices)) {
        log_event("relay", sock->shared, "cause", "refused");
        let_go(sock, true);
    } else if (sock_hand_over(sock, fd)) {
        int result = start_relay(&(struct relay){.sock = sock, .program = getpid()}, fd);

        log_event("relay", sock->shared, "cause", result < 0 ? "refused" : "exec");
        let_go(sock, result < 0);
    }
}

static int execute(const struct program *program, char **arguments)
{
    char **end = environ;

    for (int fd = table_next(0); fd >= 0; fd = table_next(fd + 1)) {
        struct sock *sock = sock_hold_if_intercepted(fd);

        if (sock) {
            hand_over(sock, fd);
            sock_release(sock);
        }
    }

    /* The empty LD_PRELOAD that was added for us. */
    while (*end)
        end++;
    if (end > environ)
        end[-1] = NULL;

    int error = -(int)kernel(execveat, program->directory, program->path, arguments, environ,
                             program->flags);
    fprintf(stderr, "inspace-relay: cannot run the program: %s\n", strerror(error));
    return error == ENOENT ? STATUS_NOT_FOUND : STATUS_CANNOT_EXECUTE;
}

int main(int count, char **arguments)
{
    if (inherited_program())
        return execute(inherited_program(), arguments);
    if (count == 2 && strcmp(arguments[1], RELAY_ARGUMENT) == 0)
        relay_become_for_transfer(STDIN_FILENO);
    fputs("inspace-relay: this is for libinspace.so to start; see inspace(7)\n", stderr);
    return STATUS_USAGE;
}
