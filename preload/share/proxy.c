#include "preload/share/proxy.h"

#include "preload/base/memory.h"
#include "preload/base/message.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/share/self.h"
#include "preload/share/transfer.h"
#include "preload/state/log.h"
#include "preload/state/tracking.h"

#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <string.h>
#include <sys/random.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

/* The start of the abstract address of the relay's end. */
#define NAME "\0inspace-relay:"

enum {
    NAME_SIZE = sizeof NAME - 1,
    ADDRESS_SIZE = offsetof(struct sockaddr_un, sun_path) + NAME_SIZE + sizeof(uint64_t),
    STACK_SIZE = 64 * 1024,
    PATIENCE_MS = 10000,
};

struct starting {
    const char *path;
    int near;
    char *stacks;
};

static int become_relay(void *context)
{
    const struct starting *starting = context;
    const char *arguments[] = {starting->path, RELAY_ARGUMENT, NULL};

    kernel(dup3, starting->near, STDIN_FILENO, 0);
    kernel(fcntl, STDIN_FILENO, F_SETFD, 0);
    return (int)kernel(execve, starting->path, arguments, (char *[]){NULL});
}

static int start_and_leave(void *context)
{
    const struct starting *starting = context;

    return clone(become_relay, starting->stacks + STACK_SIZE, CLONE_VM | CLONE_VFORK, context) < 0;
}

/* As an orphan, by a go-between that exits with no signal, so the program's wait never sees it. */
static void start_relay(const char *path, int near)
{
    struct starting starting = {path, near, scratch_take(2UL * STACK_SIZE)};
    uint64_t all = UINT64_MAX;
    uint64_t old = 0;

    if (!starting.stacks)
        return;
    kernel(rt_sigprocmask, SIG_SETMASK, &all, &old, sizeof(uint64_t));

    long child = CAUGHT(clone(start_and_leave, starting.stacks + 2UL * STACK_SIZE,
                              CLONE_VM | CLONE_VFORK, &starting));
    if (child > 0)
        kernel(wait4, child, NULL, __WCLONE);
    kernel(rt_sigprocmask, SIG_SETMASK, &old, NULL, sizeof(uint64_t));
    scratch_give(starting.stacks);
}

static int take_name(int fd)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX, .sun_path = NAME};

    kernel(getrandom, address.sun_path + NAME_SIZE, sizeof(uint64_t), GRND_NONBLOCK);
    return (int)kernel(bind, fd, &address, ADDRESS_SIZE);
}

/* It sends one octet when it has begun: 0, or an errno. */
static int await_relay(int far)
{
    uint8_t error = EPROTO;

    poll_until(far, POLLIN, deadline_after_ms(PATIENCE_MS));
    kernel(recvfrom, far, &error, 1, MSG_DONTWAIT);
    return -error;
}

int proxy_make(struct sock *sock, int fd)
{
    const char *relay = process_is_sandboxed() ? NULL : self_relay();
    int ends[2];
    int result =
        relay ? (int)kernel(socketpair, AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) : -EPROTO;

    if (result < 0)
        return result;
    result = take_name(ends[0]);
    if (result == 0)
        result = transfer_send(ends[1], sock, fd, ends[1]);
    if (result == 0)
        start_relay(relay, ends[0]);
    kernel(close, ends[0]);
    if (result == 0)
        result = await_relay(ends[1]);
    if (result < 0) {
        kernel(close, ends[1]);
        return result;
    }
    log_event("relay", sock->shared, "cause", "passed");
    return ends[1];
}

static bool is_proxy(int fd)
{
    struct sockaddr_un address;
    socklen_t size = sizeof address;

    return kernel(getpeername, fd, &address, &size) == 0 && size == ADDRESS_SIZE &&
           address.sun_family == AF_UNIX && memcmp(address.sun_path, NAME, NAME_SIZE) == 0;
}

/* A transfer leads to memory that we trust. */
static bool is_from_friend(int fd)
{
    struct ucred sender;

    return kernel(getsockopt, fd, SOL_SOCKET, SO_PEERCRED, &sender, &(socklen_t){sizeof sender}) ==
               0 &&
           (sender.uid == 0 || sender.uid == geteuid());
}

static bool send_descriptor(int to, int fd)
{
    return message_send(to, &(struct message){{{"", 1}}, 1, {fd}}) > 0;
}

static struct sock *ask_relay(int proxy, int *fd)
{
    int channel[2];

    if (kernel(socketpair, AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, channel) < 0)
        return NULL;

    bool asked = send_descriptor(channel[0], proxy) && send_descriptor(proxy, channel[1]);
    kernel(close, channel[1]);
    if (asked)
        poll_until(channel[0], POLLIN, deadline_after_ms(PATIENCE_MS));
    /* From here on the relay cannot answer, so it knows whether it is still needed. */
    kernel(shutdown, channel[0], SHUT_RD);

    struct sock *sock = transfer_receive(channel[0], fd, NULL);
    kernel(close, channel[0]);
    return sock;
}

bool proxy_claim(int fd)
{
    int connection;

    if (!is_proxy(fd))
        return false;

    struct sock *sock = is_from_friend(fd) ? ask_relay(fd, &connection) : NULL;
    if (!sock)
        return true;
    if (sock_attach(sock, fd)) {
        kernel(dup3, connection, fd, kernel(fcntl, fd, F_GETFD) > 0 ? O_CLOEXEC : 0);
        sock_catch_up(sock);
        log_event("claim", sock->shared, NULL, NULL);
    }
    kernel(close, connection);
    sock_release(sock);
    return true;
}
