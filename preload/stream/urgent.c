#include "preload/stream/urgent.h"

#include "preload/base/inlining.h"
#include "preload/base/sys.h"
#include "preload/stream/fault.h"
#include "preload/stream/receiver.h"
#include "preload/stream/wire.h"

SHARED_OWNER(urgent);

uint64_t urgent_next_octet(const struct sock *sock)
{
    const struct shared_socket *shared = sock->shared;
    uint64_t octet = shared->receiver.deframer.offset + 1;

    /* Without the lock: if a read overtakes us, the number must be too low and never too high. */
    atomic_thread_fence(memory_order_acquire);
    if (deframer_payload_ahead(&shared->receiver.deframer) == 0 || shared->urgent)
        return 0;
    return shared->choices.low_water == 1 && !shared->receiver.raised_low_water &&
                   !shared->receiver.bare && !sock_is_relayed(sock)
               ? octet
               : 0;
}

void urgent_note_poll(struct sock *sock, uint64_t octet, int events)
{
    if ((events & (URGENT_POLL_EVENTS | POLLERR | POLLHUP)) == POLLIN)
        atomic_store_explicit(&sock->normal_octet, octet, memory_order_relaxed);
}

/* One poll says both that an octet has come and that it is not urgent: two calls would race. */
APART enum next_octet urgent_look(struct sock *sock, int fd)
{
    const struct shared_socket *shared = sock->shared;

    if (shared->urgent & URGENT_NEXT)
        return NEXT_URGENT;

    uint64_t octet = urgent_next_octet(sock);
    if (octet != 0 && octet == sock->normal_octet)
        return NEXT_NORMAL;

    int events = poll_now(fd, URGENT_POLL_EVENTS);
    urgent_note_poll(sock, octet, events);

    bool marked = (events & POLLPRI) || (events && (shared->urgent & URGENT_READ_AHEAD));
    if (!marked || !wire_at_mark(wire_of(sock, fd)))
        return events & ~POLLPRI ? NEXT_NORMAL : NEXT_NONE;

    /* Remembered, because the kernel drops an urgent octet that is overtaken at the mark. */
    *writable_urgent(sock) = shared->choices.urgent_inline ? 0 : URGENT_NEXT;
    return NEXT_URGENT;
}

RARE ssize_t urgent_pass(struct sock *sock, int fd)
{
    uint8_t octet;

    *writable_urgent(sock) &= ~URGENT_NEXT;
    if (sock->shared->choices.urgent_inline)
        return 1;

    ssize_t result = wire_read(wire_of(sock, fd), (struct iovec){&octet, 1}, 0);
    if (result > 0)
        receiver_skip(sock, 1);
    return receiver_conclude(sock, fd, result);
}

RARE void urgent_catch_up(struct sock *sock, int fd)
{
    uint8_t *urgent = writable_urgent(sock);

    if ((*urgent & URGENT_NEXT) && !wire_at_mark(wire_of(sock, fd)))
        stream_keep_error(sock, urgent_pass(sock, fd));
    if ((*urgent & URGENT_TAKEN) && (poll_now(fd, POLLPRI) & POLLPRI))
        *urgent &= ~URGENT_TAKEN;
}

/* Comes up to the mark if only headers are before it. */
static bool approach_mark(struct sock *sock, int fd)
{
    ssize_t result = receiver_skim(sock, fd);

    stream_keep_error(sock, result);
    return result > 0 && !sock->shared->receiver.bare && urgent_look(sock, fd) == NEXT_URGENT &&
           wire_at_mark(wire_of(sock, fd));
}

void urgent_reconsider(struct sock *sock, int fd)
{
    *writable_urgent(sock) &= ~URGENT_NEXT;
    if (!sock->shared->choices.urgent_inline && !sock->shared->encrypted)
        approach_mark(sock, fd);
}

int urgent_at_mark(struct sock *sock, int fd)
{
    return (sock->shared->urgent & URGENT_TAKEN) || approach_mark(sock, fd) ||
           wire_at_mark(wire_of(sock, fd));
}

static ssize_t receive_from_ahead(struct sock *sock, int fd, struct msghdr *message, int flags)
{
    ssize_t result = wire_read_urgent(wire_of(sock, fd), message, flags);

    if (result >= 0 && (message->msg_flags & MSG_OOB) && !(flags & MSG_PEEK))
        *writable_urgent(sock) |= URGENT_READ_AHEAD;
    return result;
}

ssize_t urgent_give(struct msghdr *message, int flags, uint8_t octet)
{
    struct span into = {message->msg_iov, message->msg_iovlen, 0};
    bool room = span_measure(into.pieces, into.count) > 0;

    if (!(flags & MSG_TRUNC))
        span_write(&into, (struct bytes){&octet, 1});
    message->msg_flags = MSG_OOB | (room ? 0 : MSG_TRUNC);
    message->msg_namelen = 0;
    message->msg_controllen = 0;
    return room;
}

static ssize_t receive_at_mark(struct sock *sock, int fd, struct msghdr *message, int flags)
{
    uint8_t octet;

    if (!(poll_now(fd, POLLPRI) & POLLPRI))
        return -EINVAL;

    ssize_t result = wire_read(wire_of(sock, fd), (struct iovec){&octet, 1}, flags & MSG_PEEK);
    if (result <= 0)
        return result;
    if (!(flags & MSG_PEEK)) {
        receiver_skip(sock, 1);
        *writable_urgent(sock) = URGENT_TAKEN;
    }
    return urgent_give(message, flags, octet);
}

ssize_t urgent_receive(struct sock *sock, int fd, struct msghdr *message, int flags)
{
    return approach_mark(sock, fd) ? receive_at_mark(sock, fd, message, flags)
                                   : receive_from_ahead(sock, fd, message, flags);
}

void urgent_leave_mark(struct sock *sock)
{
    *writable_urgent(sock) &= ~URGENT_TAKEN;
}
