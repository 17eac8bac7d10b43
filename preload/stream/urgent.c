#include "preload/stream/urgent.h"

#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/stream/intake.h"
#include "preload/stream/stream.h"

#include <linux/sockios.h>

static bool kernel_at_mark(int fd)
{
    return !process_is_sandboxed() && socket_query(fd, SIOCATMARK) > 0;
}

/* One poll says both that an octet has come and that it is not urgent: two calls would race. */
enum next_octet urgent_look(struct sock *sock, int fd)
{
    struct shared_socket *shared = sock->shared;

    if (shared->receiver.urgent & URGENT_NEXT)
        return NEXT_URGENT;

    int events = poll_now(fd, POLLIN | POLLPRI);
    bool marked = (events & POLLPRI) || (events && (shared->receiver.urgent & URGENT_READ_AHEAD));
    if (!marked || !kernel_at_mark(fd))
        return events & ~POLLPRI ? NEXT_NORMAL : NEXT_NONE;

    /* Remembered, because the kernel drops an urgent octet that is overtaken at the mark. */
    shared->receiver.urgent = shared->choices.urgent_inline ? 0 : URGENT_NEXT;
    return NEXT_URGENT;
}

ssize_t urgent_pass(struct sock *sock, int fd)
{
    uint8_t octet;

    sock->shared->receiver.urgent &= ~URGENT_NEXT;
    if (sock->shared->choices.urgent_inline)
        return 1;

    ssize_t result = read_now(sock, fd, (struct iovec){&octet, 1}, 0);
    if (result > 0)
        intake_skip(sock, 1);
    return intake_conclude(sock, fd, result);
}

void urgent_catch_up(struct sock *sock, int fd)
{
    uint8_t *urgent = &sock->shared->receiver.urgent;

    if ((*urgent & URGENT_NEXT) && !kernel_at_mark(fd))
        intake_keep_error(sock, urgent_pass(sock, fd));
    if ((*urgent & URGENT_TAKEN) && (poll_now(fd, POLLPRI) & POLLPRI))
        *urgent &= ~URGENT_TAKEN;
}

/* Comes up to the mark if only headers are before it. */
static bool approach_mark(struct sock *sock, int fd)
{
    ssize_t result = intake_skim(sock, fd);

    intake_keep_error(sock, result);
    return result > 0 && !sock->shared->receiver.bare && urgent_look(sock, fd) == NEXT_URGENT &&
           kernel_at_mark(fd);
}

void urgent_reconsider(struct sock *sock, int fd)
{
    sock->shared->receiver.urgent &= ~URGENT_NEXT;
    if (!sock->shared->choices.urgent_inline)
        approach_mark(sock, fd);
}

int urgent_at_mark(struct sock *sock, int fd)
{
    receiver_lock(sock, fd);
    bool at_mark = (sock->shared->receiver.urgent & URGENT_TAKEN) || approach_mark(sock, fd) ||
                   kernel_at_mark(fd);
    shared_unlock(&sock->shared->receiver.lock);
    return at_mark;
}

/* Away from the mark, the kernel has nothing to drop while SO_OOBINLINE is briefly off. */
static ssize_t receive_from_ahead(struct sock *sock, int fd, struct msghdr *message, int flags)
{
    socket_set(fd, SOL_SOCKET, SO_OOBINLINE, 0);
    ssize_t result = kernel(recvmsg, fd, message, flags);
    socket_set(fd, SOL_SOCKET, SO_OOBINLINE, !sock->shared->receiver.bare);

    if (result >= 0 && (message->msg_flags & MSG_OOB) && !(flags & MSG_PEEK))
        sock->shared->receiver.urgent |= URGENT_READ_AHEAD;
    return result;
}

static ssize_t receive_at_mark(struct sock *sock, int fd, struct msghdr *message, int flags)
{
    struct span into = {message->msg_iov, message->msg_iovlen, 0};
    bool room = span_measure(into.pieces, into.count) > 0;
    uint8_t octet;

    if (!(poll_now(fd, POLLPRI) & POLLPRI))
        return -EINVAL;

    ssize_t result = read_now(sock, fd, (struct iovec){&octet, 1}, flags & MSG_PEEK);
    if (result <= 0)
        return result;
    if (!(flags & MSG_PEEK)) {
        intake_skip(sock, 1);
        sock->shared->receiver.urgent = URGENT_TAKEN;
    }
    if (!(flags & MSG_TRUNC))
        span_write(&into, (struct bytes){&octet, 1});
    message->msg_flags = MSG_OOB | (room ? 0 : MSG_TRUNC);
    message->msg_namelen = 0;
    message->msg_controllen = 0;
    return room;
}

ssize_t urgent_receive(struct sock *sock, int fd, struct msghdr *message, int flags)
{
    if (sock->shared->choices.urgent_inline)
        return -EINVAL;
    receiver_lock(sock, fd);
    ssize_t result = approach_mark(sock, fd) ? receive_at_mark(sock, fd, message, flags)
                                             : receive_from_ahead(sock, fd, message, flags);
    shared_unlock(&sock->shared->receiver.lock);
    return result;
}
