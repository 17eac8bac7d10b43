#include "preload/stream/receive.h"

#include "preload/base/inlining.h"
#include "preload/stream/fault.h"
#include "preload/stream/lock.h"
#include "preload/stream/peek.h"
#include "preload/stream/queue.h"
#include "preload/stream/receiver.h"
#include "preload/stream/record_urgent.h"
#include "preload/stream/relayed.h"
#include "preload/stream/urgent.h"

#include <netinet/tcp.h>
#include <string.h>

/* With no room, recv still waits for an octet. */
APART static ssize_t peek_available(struct receiving *call, size_t target)
{
    struct span *out = call->flags & MSG_TRUNC || call->size == 0 ? NULL : &call->into;
    ssize_t found = peek_payload(call->sock, call->fd, out, call->size ? call->size : 1, target);

    if (found <= 0)
        return found;
    call->done = size_min((size_t)found, call->size);
    if (call->sock->shared->choices.has_peek_offset)
        receiver_set_peek_offset(call->sock,
                                 call->sock->shared->receiver.peek_offset + (uint32_t)call->done);
    return 0;
}

static ssize_t attempt(struct receiving *call, size_t target)
{
    bool peeking = (call->flags & MSG_PEEK) || call->size == 0;

    receiver_lock(call->sock, call->fd);
    receiver_reset_low_water(call->sock, call->fd);
    ssize_t result = sock_is_relayed(call->sock) ? relays_recall(call->sock, call->fd) : 0;
    if (result == 0)
        result = peeking ? peek_available(call, target) : read_available(call);
    /* An urgent octet ends its frame. If that is what is left, notice before it is overtaken. */
    if (!peeking && call->done > 0 && deframer_payload_ahead(receiver_deframer(call->sock)) == 1)
        urgent_look(call->sock, call->fd);
    sock_unlock(call->sock, LOCK_RECEIVER);

    /* Whoever took the error from the kernel left an end of file in its place. */
    if (result == 0 && call->done == 0)
        return -sock_take_error(call->sock);
    return result;
}

APART static ssize_t await_octets(struct receiving *call)
{
    struct pollfd readable = {.fd = call->fd, .events = POLLIN};
    const struct shared_receiver *receiver = &call->sock->shared->receiver;

    call->sleeper.progressed = call->done > 0;
    if (receiver->raised_low_water)
        return sleeper_wait(&call->sleeper, call->sock, call->fd, &readable, 1);

    int result = sleeper_may_block(&call->sleeper, call->sock)
                     ? sleeper_woke(&call->sleeper, call->sock, call->fd,
                                    wire_await(wire_of(call->sock, call->fd)))
                     : sleeper_wait(&call->sleeper, call->sock, call->fd, &readable, 1);
    return result < 0 ? receiver_conclude(call->sock, call->fd, result) : 0;
}

/* TCP_INQ counts our headers. At the end of the stream it is 1, to have the program read that. */
RARE static void correct_queue_size(const struct receiving *call)
{
    for (struct cmsghdr *header = CMSG_FIRSTHDR(call->message); header;
         header = CMSG_NXTHDR(call->message, header)) {
        int size;

        if (header->cmsg_level != IPPROTO_TCP || header->cmsg_type != TCP_CM_INQ ||
            header->cmsg_len < CMSG_LEN(sizeof size))
            continue;
        size = peek_count(call->sock, call->fd);
        if (size == 0)
            size = poll_now(call->fd, POLLRDHUP | POLLPRI) != 0;
        memcpy(CMSG_DATA(header), &size, sizeof size);
    }
}

ssize_t stream_receive(struct receiving *call)
{
    const struct shared_socket *shared = call->sock->shared;
    bool blocking = !(call->flags & MSG_DONTWAIT) && !shared->flags.nonblocking;
    size_t target = call->flags & MSG_WAITALL ? call->size : (size_t)shared->choices.low_water;
    ssize_t result;

    if (!blocking) /* a peek that missed a target would leave the low water raised */
        target = 0;
    else
        target = call->size > 0 && !call->file ? size_min(target, call->size) : 1;
    call->may_sleep = blocking;
    while ((result = attempt(call, target)) == -EAGAIN && blocking && call->done < target) {
        result = await_octets(call);
        if (result < 0) {
            /* A peek that times out gives what there is, and lowers the low water again. */
            if ((call->flags & MSG_PEEK) && result != -EBADF &&
                (target > 1 || shared->receiver.raised_low_water))
                attempt(call, 0);
            break;
        }
    }
    if (call->done == 0)
        return result;
    if (call->message)
        correct_queue_size(call);
    stream_keep_error(call->sock, result);
    return (ssize_t)call->done;
}

ssize_t stream_receive_urgent(struct sock *sock, int fd, struct msghdr *message, int flags)
{
    if (sock->shared->choices.urgent_inline)
        return -EINVAL;
    receiver_lock(sock, fd);
    ssize_t result = sock->shared->encrypted ? record_urgent_receive(sock, fd, message, flags)
                                             : urgent_receive(sock, fd, message, flags);
    sock_unlock(sock, LOCK_RECEIVER);
    return result;
}

int stream_at_mark(struct sock *sock, int fd)
{
    receiver_lock(sock, fd);
    int at_mark =
        sock->shared->encrypted ? record_urgent_at_mark(sock, fd) : urgent_at_mark(sock, fd);
    sock_unlock(sock, LOCK_RECEIVER);
    return at_mark;
}

/* Under the receiver's lock. */
static enum option_outlook fetch_options(struct sock *sock, int fd)
{
    const struct shared_receiver *receiver = &sock->shared->receiver;
    ssize_t result = 1;

    if (sock->shared->queue.size == 0 && !receiver->bare) {
        receiver_reset_low_water(sock, fd);
        result = read_up_to_payload(sock, fd);
        stream_keep_error(sock, result);
    }
    if (sock->shared->queue.size > 0)
        return OPTION_QUEUED;
    return result == -EAGAIN ? OPTION_MAY_ARRIVE : OPTION_BEHIND_PAYLOAD;
}

enum option_outlook stream_option_outlook(struct sock *sock, int fd)
{
    receiver_lock(sock, fd);
    enum option_outlook outlook = fetch_options(sock, fd);
    sock_unlock(sock, LOCK_RECEIVER);
    return outlook;
}

bool stream_next_option(struct sock *sock, int fd, struct inspace_option *out)
{
    receiver_lock(sock, fd);
    bool found = fetch_options(sock, fd) == OPTION_QUEUED && queue_pop(sock, out);
    sock_unlock(sock, LOCK_RECEIVER);
    return found;
}
