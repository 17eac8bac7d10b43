#include "preload/share/proxy.h"

#include "preload/base/memory.h"
#include "preload/base/message.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/relay/process.h"
#include "preload/relay/transfer.h"
#include "preload/share/envelope.h"
#include "preload/share/self.h"
#include "preload/state/log.h"

#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

/* The start of the abstract address of the relay's end. */
#define NAME "\0inspace-relay:"
#define NAME_IF_ENCRYPTED NAME "encrypted:"

enum {
    STACK_SIZE = 112 * 1024,
    PATIENCE_MS = 10000,
};

static const struct bytes name = {(const uint8_t *)NAME, sizeof NAME - 1};
static const struct bytes name_if_encrypted = {(const uint8_t *)NAME_IF_ENCRYPTED,
                                               sizeof NAME_IF_ENCRYPTED - 1};

struct starting {
    const char *path; /* or NULL, to fork */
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

    /* Not _Fork: the relay needs malloc's locks to be free. */
    if (!starting->path && fork() == 0)
        relay_become_in_fork(starting->near);
    return starting->path &&
           clone(become_relay, starting->stacks + STACK_SIZE, CLONE_VM | CLONE_VFORK, context) < 0;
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

/* It sends one octet when it has begun: 0, or an errno. */
static int await_relay(int far)
{
    uint8_t error = EPROTO;

    poll_until(far, POLLIN, deadline_after_ms(PATIENCE_MS));
    kernel(recvfrom, far, &error, 1, MSG_DONTWAIT);
    return -error;
}

int proxy_make(struct sock *sock, int fd, const char *cause)
{
    int ends[2];
    int result = process_is_sandboxed()
                     ? -EPROTO
                     : (int)kernel(socketpair, AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends);

    if (result < 0)
        return result;
    result = peer_name_take(ends[0], sock->shared->encrypted ? name_if_encrypted : name);
    if (result == 0)
        result = transfer_send(ends[1], sock, fd, ends[1]);
    if (result == 0)
        start_relay(self_relay(), ends[0]);
    kernel(close, ends[0]);
    if (result == 0)
        result = await_relay(ends[1]);
    if (result < 0) {
        kernel(close, ends[1]);
        return result;
    }
    log_event("relay", sock->shared, "cause", cause);
    return ends[1];
}

bool is_proxy(int fd)
{
    return peer_name_begins(fd, name) || proxy_is_encrypted(fd);
}

bool proxy_is_encrypted(int fd)
{
    return peer_name_begins(fd, name_if_encrypted);
}

static bool send_descriptor(int to, int fd)
{
    return message_send(to, &(struct message){{{"", 1}}, 1, {fd}}) > 0;
}

struct sock *proxy_claim(int proxy, int *fd, int *extra)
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

    struct sock *sock = transfer_receive(channel[0], 0, fd, extra);
    kernel(close, channel[0]);
    return sock;
}
