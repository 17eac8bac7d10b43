#include "preload/open/accept.h"

#include "preload/base/memory.h"
#include "preload/base/sys.h"
#include "preload/open/accept_queue.h"
#include "preload/open/connect.h"
#include "preload/open/gate.h"
#include "preload/open/listener.h"
#include "preload/state/choices.h"
#include "preload/state/descriptor.h"
#include "preload/state/ends.h"
#include "preload/state/log.h"
#include "preload/state/sleep.h"
#include "preload/state/tracking.h"
#include "preload/stream/stream.h"

#include <fcntl.h>
#include <string.h>
#include <sys/ioctl.h>

SHARED_OWNER(accepting_until);

enum {
    STREAK_MAX = 16, /* connections from one source, before the other goes first */
    LEASE_MS = 50,
};

/* In place of a descriptor: a connection was there, but is not for this program. */
#define DISCARDED (-ECONNREFUSED)

struct accepting {
    struct sock *listener;
    int fd;
    struct sockaddr *address;
    socklen_t *size;
    int flags;
    bool nonblocking;
};

static struct sock *create_child(const struct accepting *call)
{
    const struct shared_socket *listener = call->listener->shared;
    struct sock *child = sock_create_accepted(listener->status.family);

    if (child)
        choices_start(child, listener->choices, call->flags & SOCK_NONBLOCK);
    return child;
}

static void adopt_ordinary(const struct accepting *call, int fd)
{
    const struct shared_socket *listener = call->listener->shared;
    struct sock *child = create_child(call);

    if (listener->listener.filtered && listener->status.reason != REASON_OWN_FILTER)
        socket_set(fd, SOL_SOCKET, SO_DETACH_FILTER, 0);
    if (!child) {
        descriptor_forget(fd);
        return;
    }

    sock_set_phase(child, PHASE_ORDINARY);
    child->watched_phase = PHASE_ORDINARY;
    sock_set_reason(child,
                    listener->status.reason ? listener->status.reason : REASON_ORDINARY_CLIENT);
    child->object.intercepted = choices_forbid_fallback(&listener->choices); /* see needs_us */
    if (log_is_on()) {
        ends_set_local(child, socket_local(fd));
        ends_set_peer(child, socket_peer(fd));
        log_outcome("accept", child->shared, child->shared->status.reason, 0);
    }
    sock_attach(child, fd);
    sock_release(child);
}

static int accept_ordinary(const struct accepting *call)
{
    enum inspace_encrypt level = listener_level(call->listener);
    bool judges = level > INSPACE_ENCRYPT_TRY;
    socklen_t room = judges && call->address && call->size ? *call->size : 0;
    int fd = (int)CAUGHT(REAL(accept4)(call->fd, call->address, call->size, call->flags));

    if (fd < 0)
        return fd;

    enum reason reason =
        judges ? gate_judge(level, socket_local(fd), socket_peer(fd), NULL) : REASON_NONE;
    if (!reason) {
        adopt_ordinary(call, fd);
        return fd;
    }
    gate_discard(fd, reason);
    if (call->address && call->size)
        *call->size = room;
    return DISCARDED;
}

/*
 * accept has no MSG_DONTWAIT, and whoever sleeps in it is deaf to the queue. So of all who share a
 * blocking listener, one at a time may see a connection and then take it. That is a lease, not a
 * lock, because a program without the library can still take the connection first.
 */
static int try_kernel(const struct accepting *call)
{
    _Atomic int64_t *lease = writable_accepting_until(call->listener);

    if (call->nonblocking)
        return accept_ordinary(call);

    int64_t held_until = *lease;
    int64_t now = clock_now();
    if (held_until > now ||
        !atomic_compare_exchange_strong(lease, &held_until, now + LEASE_MS * MILLISECOND)) {
        kernel(sched_yield, 0);
        return -EAGAIN;
    }

    int result = poll_now(call->fd, POLLIN) ? accept_ordinary(call) : -EAGAIN;
    *lease = 0;
    return result;
}

/* The daemon made the socket, and firewall rules may go by its owner. */
static void take_ownership(int fd)
{
    static _Atomic bool refused;

    if (!refused)
        refused = kernel(geteuid, 0) != 0 || kernel(fchown, fd, 0, -1) < 0;
}

/* The daemon left the socket set to reset on close, in case nobody accepted it. */
static void inherit_linger(int listener, int fd)
{
    struct linger linger = {0};
    socklen_t size = sizeof linger;

    kernel(getsockopt, listener, SOL_SOCKET, SO_LINGER, &linger, &size);
    kernel(setsockopt, fd, SOL_SOCKET, SO_LINGER, &linger, sizeof linger);
}

static int adopt_upgraded(const struct accepting *call, struct sock *child,
                          const struct reply *reply)
{
    int fd = reply->attached;

    ends_set_local(child, reply->head.local);
    ends_set_peer(child, reply->head.peer);
    ends_identify(child, fd);
    if (call->flags & SOCK_NONBLOCK)
        kernel(ioctl, fd, FIONBIO, &(int){1});
    take_ownership(fd);
    if (child->shared->status.family == AF_INET6 && IN6_IS_ADDR_LINKLOCAL(reply->head.peer.address))
        ends_set_scope(child, (uint32_t)socket_get(fd, SOL_SOCKET, SO_BINDTOIFINDEX));

    int result =
        call->address ? sock_put_name(child, &reply->head.peer, call->address, call->size) : 0;
    if (result == 0 && !sock_attach(child, fd))
        result = -ENOMEM;
    if (result < 0) {
        kernel(close, fd);
        return result;
    }
    inherit_linger(call->fd, fd);
    stream_start(child, fd, "accept", &reply->head, reply->options);
    sock_catch_up(child);
    return fd;
}

/* The daemon went by the listener's terms, and this process may have stricter ones. */
static int take_connection(const struct accepting *call, struct sock *child, struct reply *reply)
{
    struct encryption_reply *keys = reply->head.type == REPLY_ENCRYPTED ? reply_part(reply) : NULL;
    enum reason reason = gate_judge(listener_level(call->listener), reply->head.local,
                                    reply->head.peer, keys ? &keys->peer : NULL);
    int result = DISCARDED;

    if (reply->attached < 0)
        result = -ECONNABORTED;
    else if (reason)
        gate_discard(reply->attached, reason);
    else
        result = adopt_upgraded(call, child, reply);
    if (keys)
        explicit_bzero(&keys->keys, sizeof keys->keys);
    return result;
}

static int take_from_queue(const struct accepting *call, struct sock *child, struct reply *reply)
{
    int queue = private_fd(&call->listener->companion);

    /* With no number free, the kernel would drop the connection rather than leave it queued. */
    int spare = (int)kernel(dup, queue);
    if (spare < 0)
        return spare == -EMFILE ? spare : -EAGAIN;
    kernel(close, spare);

    int flags = call->flags & SOCK_CLOEXEC ? MSG_CMSG_CLOEXEC : 0;
    for (bool more = true; more;) {
        int result = accept_queue_read(call->listener, reply, flags);

        if (result > 0 && reply_is_connection(reply->head.type))
            return take_connection(call, child, reply);
        /* What already waits behind a nudge will raise no new edge. */
        more = result > 0 && poll_now(private_fd(&call->listener->companion), POLLIN);
        if (result >= 0)
            listener_heard(call->listener, call->fd, result);
    }
    return -EAGAIN;
}

static int try_queue(const struct accepting *call)
{
    if (private_fd(&call->listener->companion) < 0)
        return -EAGAIN;

    struct sock *child = create_child(call);
    struct reply *reply = scratch_take(sizeof *reply);
    int result = child && reply ? take_from_queue(call, child, reply) : -ENOBUFS;

    scratch_give(reply);
    if (child)
        sock_release(child);
    return result;
}

/* The source that gave the last connection goes first, but cannot starve the other. */
static int try_both(const struct accepting *call)
{
    struct sock *listener = call->listener;
    bool queue = listener->listener.queue_first != (++listener->listener.streak % STREAK_MAX == 0);
    int result = queue ? try_queue(call) : try_kernel(call);

    if (result == -EAGAIN || result == -ENOBUFS) {
        int first = result;

        queue = !queue;
        result = queue ? try_queue(call) : try_kernel(call);
        if (result == -EAGAIN)
            return first;
    }
    listener->listener.queue_first = queue;
    return result;
}

/* If it listens, that was done behind our back, and so without a gate. */
static int accept_unheard_of(const struct sock *sock, int fd)
{
    if (socket_get(fd, SOL_SOCKET, SO_ACCEPTCONN) == 0)
        return -EINVAL;
    return choices_require_encryption(&sock->shared->choices) ? -EPROTONOSUPPORT : PASS;
}

int listener_accept(struct sock *sock, int fd, struct sockaddr *address, socklen_t *size, int flags)
{
    struct accepting call = {sock, fd, address, size, flags, sock->shared->flags.nonblocking};
    struct sleeper sleeper = sleeper_begin(SO_RCVTIMEO);

    if (flags & ~(SOCK_NONBLOCK | SOCK_CLOEXEC))
        return -EINVAL;
    if (sock_catch_up(sock) != PHASE_LISTENING)
        return accept_unheard_of(sock, fd);
    if (private_fd(&sock->companion) < 0 && listener_stays_legacy(sock) &&
        listener_level(sock) <= INSPACE_ENCRYPT_TRY)
        return accept_ordinary(&call);

    pthread_testcancel();
    listener_attend_directly(sock);
    if (sock->listener.retry_at != NEVER)
        listener_retry(sock, fd);
    /* Programs without the library can share a listener, and change this. */
    if (!call.nonblocking)
        call.nonblocking = kernel(fcntl, fd, F_GETFL) & O_NONBLOCK;
    for (bool discarded = false;;) {
        int result = try_both(&call);
        struct pollfd both[] = {{.fd = fd, .events = POLLIN},
                                {.fd = private_fd(&sock->companion), .events = POLLIN}};

        if (result == DISCARDED) {
            discarded = true;
            continue;
        }
        if (result != -EAGAIN || call.nonblocking)
            return result;
        if (discarded && sock->listener.polled) /* it does not expect to wait */
            return -ECONNABORTED;
        result = sleeper_wait(&sleeper, sock, fd, both, 2);
        if (result < 0)
            return result;
    }
}
