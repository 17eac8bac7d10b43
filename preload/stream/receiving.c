#include "preload/stream/receiving.h"

#include "preload/base/process.h"
#include "preload/base/signals.h"

#include <errno.h>
#include <sys/single_threaded.h>

/*
 * Sleeping in the read itself saves two calls, but holds the lock, so nobody else may want that.
 * And only a header is safe to wait for: a payload octet may turn out to be urgent.
 */
static bool may_sleep_in_read(const struct receiving *call)
{
    const struct sock *sock = call->sock;

    return call->may_sleep && call->done == 0 && __libc_single_threaded && !sock_is_shared(sock) &&
           deframer_payload_ahead(&sock->shared->receiver.deframer) == 0 && signals_hold_all() &&
           sleeper_may_block(&call->sleeper, sock);
}

ssize_t receiving_read(struct receiving *call, struct iovec *pieces, size_t count)
{
    struct wire wire = wire_of(call->sock, call->fd);
    struct msghdr message = {.msg_iov = pieces, .msg_iovlen = count};
    bool may_sleep = may_sleep_in_read(call);

    if (count == 1 && (process_is_sandboxed() || (!call->message && !may_sleep)))
        return wire_read(wire, *pieces, 0);
    if (call->message) {
        message.msg_control = call->message->msg_control;
        message.msg_controllen = call->control_capacity;
    }

    ssize_t arrived = wire_read_scattered(wire, &message, may_sleep);
    if (arrived >= 0 && call->message) {
        call->message->msg_controllen = message.msg_controllen;
        call->message->msg_flags = message.msg_flags;
    }
    /* Its handler runs once we let go of the lock, and the next wait answers for it. */
    return arrived == -EINTR ? -EAGAIN : arrived;
}
