#include "preload/open/fallback.h"

#include "preload/base/lock.h"
#include "preload/base/sys.h"
#include "preload/open/preflight.h"
#include "preload/state/choices.h"
#include "preload/state/ends.h"
#include "preload/state/log.h"
#include "preload/state/tracking.h"
#include "preload/stream/unsent.h"

#include <fcntl.h>
#include <netinet/tcp.h>

static const struct {
    int level;
    int name;
} carried_over[] = {
    {SOL_SOCKET, SO_BINDTOIFINDEX},
    {SOL_SOCKET, SO_KEEPALIVE},
    {SOL_SOCKET, SO_LINGER},
    {SOL_SOCKET, SO_MARK},
    {SOL_SOCKET, SO_OOBINLINE},
    {SOL_SOCKET, SO_PRIORITY},
    {SOL_SOCKET, SO_RCVLOWAT},
    {SOL_SOCKET, SO_RCVTIMEO},
    {SOL_SOCKET, SO_SNDTIMEO},
    {SOL_SOCKET, SO_ZEROCOPY},
    {IPPROTO_IP, IP_TOS},
    {IPPROTO_IP, IP_TTL},
    {IPPROTO_IP, IP_FREEBIND},
    {IPPROTO_IP, IP_TRANSPARENT},
    {IPPROTO_IPV6, IPV6_TCLASS},
    {IPPROTO_IPV6, IPV6_V6ONLY},
    {IPPROTO_TCP, TCP_CONGESTION},
    {IPPROTO_TCP, TCP_CORK},
    {IPPROTO_TCP, TCP_KEEPCNT},
    {IPPROTO_TCP, TCP_KEEPIDLE},
    {IPPROTO_TCP, TCP_KEEPINTVL},
    {IPPROTO_TCP, TCP_NODELAY},
    {IPPROTO_TCP, TCP_SYNCNT},
    {IPPROTO_TCP, TCP_NOTSENT_LOWAT},
    {IPPROTO_TCP, TCP_USER_TIMEOUT},
};

static void mark_failed(struct sock *sock, enum reason reason, int error,
                        const struct refusal *refusal)
{
    const struct shared_socket *shared = sock->shared;

    unsent_drop(sock, SIZE_MAX);
    sock_set_reason(sock, reason);
    sock_set_error(sock, error);
    sock_set_phase(sock, PHASE_FAILED);
    log_refusal("connect", shared, reason, error, refusal);
}

void fallback_refused(struct sock *sock, int fd, enum reason reason, int error,
                      const struct refusal *refusal)
{
    /* This fails, yet makes the socket poll and read as a closed one. */
    kernel(shutdown, fd, SHUT_RDWR);
    mark_failed(sock, reason, error, refusal);
}

void fallback_fail(struct sock *sock, int fd, enum reason reason, int error)
{
    fallback_refused(sock, fd, reason, error, NULL);
}

void fallback_abort(struct sock *sock, int fd)
{
    socket_disconnect(fd);
    mark_failed(sock, REASON_NONE, ECONNRESET, NULL);
}

void fallback_advance(struct sock *sock, int fd)
{
    int result = unsent_flush(sock, fd);

    if (result == -EAGAIN)
        return;
    if (result < 0)
        sock_set_error(sock, -result);
    sock_set_phase(sock, PHASE_ORDINARY);
}

void fallback_connected(struct sock *sock, int fd, enum reason reason)
{
    const struct shared_socket *shared = sock->shared;

    sock_set_reason(sock, reason);
    log_outcome("connect", shared, reason, 0);
    fallback_advance(sock, fd);
    if (sock_phase(sock) == PHASE_ORDINARY)
        return;
    /* A duplicate, because epoll keeps one registration for each descriptor. */
    sock_set_phase(sock, PHASE_RETRYING);
    sock_set_companion(sock, (int)kernel(fcntl, fd, F_DUPFD_CLOEXEC, 0));
}

static int bind_to(int fd, int family, const struct endpoint *local)
{
    union socket_address address;
    socklen_t size = endpoint_to_sockaddr(local, family, &address);

    return (int)kernel(bind, fd, &address, size);
}

void fallback_keep_port(const struct sock *sock, int fd)
{
    bind_to(fd, sock->shared->status.family, &sock->shared->ends.local);
}

static socklen_t peer_address(const struct shared_socket *shared, union socket_address *out)
{
    socklen_t size = endpoint_to_sockaddr(&shared->ends.peer, shared->status.family, out);

    if (shared->status.family == AF_INET6)
        out->v6.sin6_scope_id = shared->ends.scope_id;
    return size;
}

/* We may be inside poll, so even a blocking socket must not wait here. */
static int start_connect(const struct shared_socket *shared, int fd)
{
    union socket_address address;
    socklen_t size = peer_address(shared, &address);
    long flags = kernel(fcntl, fd, F_GETFL);

    /* getsockname has told the program this port. */
    if (shared->handshake.port_known)
        bind_to(fd, shared->status.family, &shared->ends.local);
    kernel(fcntl, fd, F_SETFL, flags | O_NONBLOCK);
    int result = (int)kernel(connect, fd, &address, size);
    kernel(fcntl, fd, F_SETFL, flags);
    return result == -EINPROGRESS ? 0 : result;
}

/* The kernel may not try, but programs go by its error to choose another address. */
static int refuse_connect(const struct shared_socket *shared, int fd, enum reason reason)
{
    union socket_address address;
    socklen_t size = peer_address(shared, &address);
    int error = reason == REASON_UNREACHABLE ? preflight_route(fd, &address.any, size) : 0;

    return error ? error : -EPROTONOSUPPORT;
}

void fallback_to_kernel(struct sock *sock, int fd, enum reason reason)
{
    const struct shared_socket *shared = sock->shared;
    int result = choices_forbid_fallback(&shared->choices) ? refuse_connect(shared, fd, reason)
                                                           : start_connect(shared, fd);

    if (result < 0) {
        fallback_fail(sock, fd, reason, -result);
        return;
    }
    ends_set_local(sock, socket_local(fd));
    fallback_connected(sock, fd, reason);
}

static void carry_over(int from, int to)
{
    for (size_t i = 0; i < sizeof carried_over / sizeof *carried_over; i++) {
        char value[sizeof(struct timeval)];
        socklen_t size = sizeof value;
        int level = carried_over[i].level;

        if (kernel(getsockopt, from, level, carried_over[i].name, value, &size) == 0)
            kernel(setsockopt, to, level, carried_over[i].name, value, size);
    }
    kernel(fcntl, to, F_SETOWN, kernel(fcntl, from, F_GETOWN));
    kernel(fcntl, to, F_SETFL, kernel(fcntl, from, F_GETFL));
}

bool fallback_replace_socket(struct sock *sock, int fd)
{
    int family = sock->shared->status.family;
    struct endpoint source = socket_local(fd);

    /* The daemon may have delivered it, and it must not arrive twice. */
    if (sock->shared->unsent.size > 0)
        return false;

    int fresh = (int)kernel(socket, family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fresh < 0)
        return false;
    carry_over(fd, fresh);
    source.port = 0;
    socket_set(fresh, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, 1);
    bind_to(fresh, family, &source);

    process_lock();
    for (int each = table_next(0); each >= 0; each = table_next(each + 1))
        if (table_get(each) == &sock->object)
            kernel(dup3, fresh, each, kernel(fcntl, each, F_GETFD) > 0 ? O_CLOEXEC : 0);
    process_unlock();
    ends_identify(sock, fresh);
    kernel(close, fresh);
    return true;
}
