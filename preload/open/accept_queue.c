#include "preload/open/accept_queue.h"

#include "preload/base/memory.h"
#include "preload/base/sys.h"
#include "preload/open/listener.h"
#include "preload/state/descriptor.h"
#include "preload/state/log.h"

#include <sys/ioctl.h>

enum {
    MESSAGES_MAX = 1 << 16,
};

static void log_refused(const struct reply *reply)
{
    struct shared_socket shared = {.ends = {.local = reply->head.local, .peer = reply->head.peer}};

    log_refusal("accept", &shared, reply->head.reason, ECONNREFUSED, reply_part(reply));
}

/* On a blocking listener, whoever has peeked at a notice must be the one to take it. */
int accept_queue_read(struct sock *listener, struct reply *out, int flags)
{
    bool locks = !listener->shared->flags.nonblocking;
    int result;

    if (locks)
        sock_lock(listener, LOCK_RECEIVER);
    while ((result = daemon_read_reply(private_fd(&listener->companion), out, flags)) > 0 &&
           out->head.type == REPLY_REFUSED)
        log_refused(out);
    if (locks)
        sock_unlock(listener, LOCK_RECEIVER);
    return result;
}

/* The size of a message, 0 at the end, or -errno. */
static int peek(int queue, uint8_t *type)
{
    return (int)kernel(recvfrom, queue, type, 1, MSG_PEEK | MSG_DONTWAIT | MSG_TRUNC);
}

static void take_notice(int queue)
{
    struct reply *reply = scratch_take(sizeof *reply);

    if (!reply) {
        kernel(recvfrom, queue, &(char){0}, 1, MSG_DONTWAIT);
    } else if (daemon_read_reply(queue, reply, MSG_CMSG_CLOEXEC) > 0) {
        if (reply->head.type == REPLY_REFUSED)
            log_refused(reply);
        kernel(close, reply->attached);
    }
    scratch_give(reply);
}

/* Whoever died with the lock may have been counting. */
static int lock_queue(struct sock *listener)
{
    if (!sock_lock(listener, LOCK_RECEIVER))
        socket_set(private_fd(&listener->companion), SOL_SOCKET, SO_PEEK_OFF, -1);
    return private_fd(&listener->companion);
}

bool accept_queue_is_ready(struct sock *listener, int fd, int events)
{
    uint8_t type = 0;
    int result;

    /* There, a false alarm costs one EAGAIN, which sharing a listener can bring anyway. */
    if (listener->shared->flags.nonblocking && !(events & (POLLHUP | POLLERR)))
        return true;

    int queue = lock_queue(listener);
    while ((result = peek(queue, &type)) > 0 && !reply_is_connection(type)) {
        take_notice(queue);
        if (type != REPLY_REFUSED)
            break;
    }
    sock_unlock(listener, LOCK_RECEIVER);

    if (result > 0 && reply_is_connection(type))
        return true;
    if (result >= 0)
        listener_heard(listener, fd, result);
    return false;
}

unsigned accept_queue_length(struct sock *listener)
{
    if (socket_query(private_fd(&listener->companion), FIONREAD) <= 0)
        return 0;

    int queue = lock_queue(listener);
    unsigned count = 0;
    uint8_t type = 0;

    for (int i = 0, offset = 0, size; i < MESSAGES_MAX; i++, offset += size) {
        if (socket_set(queue, SOL_SOCKET, SO_PEEK_OFF, offset) < 0 ||
            (size = peek(queue, &type)) <= 0)
            break;
        count += reply_is_connection(type);
    }
    socket_set(queue, SOL_SOCKET, SO_PEEK_OFF, -1);
    sock_unlock(listener, LOCK_RECEIVER);
    return count;
}
