#include "preload/open/connect.h"

#include "preload/base/sys.h"
#include "preload/open/handshake.h"
#include "preload/open/known.h"
#include "preload/state/config.h"
#include "preload/state/ends.h"
#include "preload/state/log.h"
#include "preload/state/obstacle.h"
#include "preload/state/sleep.h"
#include "preload/state/tracking.h"
#include "preload/stream/stream.h"

#include <limits.h>
#include <string.h>

/*
 * The longest that getsockname waits for a winner. Even a blocking socket needs a limit: programs
 * ask in order to report a connect that they have given up.
 */
enum {
    PORT_WAIT_MS = 200,
    BLOCKING_PORT_WAIT_MS = 1000,
};

/* What the program asked for, which INSPACE_REQUIRE does not count as falling back. */
static enum reason reason_by_choice(const struct shared_socket *shared)
{
    if (shared->choices.mode == INSPACE_MODE_OFF)
        return REASON_OFF;
    return shared->choices.explicitly || settings_admit(&settings, &shared->ends.peer)
               ? REASON_NONE
               : REASON_EXCLUDED;
}

static enum reason reason_not_to_try(const struct shared_socket *shared, int fd, enum hint hint)
{
    static const enum reason known[] = {
        [HINT_LEGACY] = REASON_KNOWN_LEGACY,
        [HINT_BLOCKED] = REASON_KNOWN_BLOCKED,
        [HINT_UNSAFE] = REASON_KNOWN_UNSAFE,
    };

    if (settings_malformed)
        return REASON_BAD_SETTING;
    if (obstacle())
        return obstacle();
    if (shared->status.reason == REASON_UNSUPPORTED_SOCKET ||
        shared->status.reason == REASON_HANDED_OVER)
        return shared->status.reason;
    /* The server may have changed, and there is no fallback to lose by asking. */
    if (hint <= HINT_UNSAFE && known[hint] && !shared->choices.require)
        return known[hint];
    return socket_local(fd).port ? REASON_EXPLICIT_PORT : REASON_NONE;
}

/* With no route, even a non-blocking connect fails at once. Programs choose addresses by that. */
static int check_route(const struct sock *sock, int fd, const struct sockaddr *to, socklen_t size)
{
    int probe = (int)kernel(socket, sock->shared->status.family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    int result = probe < 0 ? 0 : (int)kernel(connect, probe, to, size);

    kernel(close, probe);
    if (result < 0 && (socket_get(fd, SOL_SOCKET, SO_BINDTOIFINDEX) != 0 ||
                       socket_get(fd, SOL_SOCKET, SO_MARK) != 0))
        return 0;
    return result == -ENETUNREACH || result == -EHOSTUNREACH || result == -EADDRNOTAVAIL ? result
                                                                                         : 0;
}

static int refuse(struct sock *sock, enum reason reason, int error)
{
    sock_set_reason(sock, reason);
    log_outcome("connect", sock->shared, reason, error);
    return -error;
}

static int leave_to_kernel(struct sock *sock, enum reason reason)
{
    sock_set_reason(sock, reason);
    sock_set_phase(sock, PHASE_ORDINARY);
    log_outcome("connect", sock->shared, reason, 0);
    return PASS;
}

/* Returns 0 if the daemon now has the call. */
static int begin(struct sock *sock, int fd, const struct sockaddr *to, socklen_t size,
                 bool fast_open)
{
    const struct shared_socket *shared = sock->shared;
    struct endpoint peer = shared->ends.peer;
    bool understood = endpoint_from_sockaddr(&peer, to, size);

    ends_set_peer(sock, peer);
    if (!understood || to->sa_family != shared->status.family)
        return leave_to_kernel(sock, REASON_UNSUPPORTED_SOCKET);

    enum reason reason = reason_by_choice(shared);
    if (reason)
        return leave_to_kernel(sock, reason);

    enum hint hint = known_server(&shared->ends.peer);
    reason = reason_not_to_try(shared, fd, hint);

    int error = reason || hint || !shared->flags.nonblocking ? 0 : check_route(sock, fd, to, size);
    if (error)
        return refuse(sock, REASON_UNREACHABLE, -error);

    bool scoped = to->sa_family == AF_INET6 && size >= sizeof(struct sockaddr_in6);
    if (!reason)
        reason = handshake_begin(
            sock, fd, scoped ? ((const struct sockaddr_in6 *)to)->sin6_scope_id : 0, fast_open);
    if (reason == REASON_OPTIONS_TOO_BIG)
        return refuse(sock, reason, EMSGSIZE);
    if (reason && shared->choices.require)
        return refuse(sock, reason, EPROTONOSUPPORT);
    return reason ? leave_to_kernel(sock, reason) : 0;
}

/* As in the kernel, the connect that reports a failure leaves the socket as new. */
static int start_over(struct sock *sock, int fd)
{
    int error = sock_take_error(sock);

    socket_disconnect(fd);
    sock_set_phase(sock, PHASE_FRESH);
    sock_catch_up(sock);
    return error ? -error : -ECONNABORTED;
}

static int disconnect(struct sock *sock, int fd)
{
    if (phase_is_pending(sock_phase(sock)))
        handshake_abort(sock, fd);
    if (sock_phase(sock) == PHASE_FAILED)
        start_over(sock, fd);
    if (sock_phase(sock) == PHASE_UPGRADED)
        stream_abandon(sock, fd);
    handshake_take_success(sock);
    return PASS;
}

/* `unfinished` is the result if the handshake is still under way. */
static int report(struct sock *sock, int fd, int unfinished)
{
    const struct shared_socket *shared = sock->shared;
    struct sleeper sleeper = sleeper_begin(SO_SNDTIMEO);

    if (phase_is_pending(sock_phase(sock)) && shared->handshake.said_connected)
        return unfinished == -EINPROGRESS ? 0 : -EISCONN;
    if (shared->flags.nonblocking && unfinished == -EINPROGRESS)
        return unfinished;

    int result = handshake_wait(sock, fd, &sleeper, shared->flags.nonblocking);
    if (result < 0)
        return result == -EAGAIN ? unfinished : result;
    if (sock_phase(sock) == PHASE_FAILED)
        return start_over(sock, fd);
    if (handshake_take_success(sock))
        return 0;
    return sock_phase(sock) == PHASE_UPGRADED ? -EISCONN : PASS;
}

int sock_connect(struct sock *sock, int fd, const struct sockaddr *address, socklen_t size,
                 bool fast_open)
{
    if (!address || size < sizeof address->sa_family || size > sizeof(struct sockaddr_storage))
        return PASS;
    if (address->sa_family == AF_UNSPEC)
        return disconnect(sock, fd);

    sock_lock(sock, LOCK_RECEIVER);
    bool fresh = sock_phase(sock) == PHASE_FRESH;
    int result = fresh ? begin(sock, fd, address, size, fast_open) : 0;
    sock_unlock(sock, LOCK_RECEIVER);

    sock_catch_up(sock);
    return result < 0 ? result : report(sock, fd, fresh ? -EINPROGRESS : -EALREADY);
}

int connect_untracked(int fd, const struct sockaddr *address, socklen_t size)
{
    struct shared_socket shared = {.choices = default_choices()};

    if ((!settings.require && !log_is_on()) || !address ||
        !endpoint_from_sockaddr(&shared.ends.peer, address, size) || reason_by_choice(&shared) ||
        socket_get(fd, SOL_SOCKET, SO_PROTOCOL) != IPPROTO_TCP || socket_peer(fd).port)
        return PASS;
    log_outcome("connect", &shared, REASON_NO_RESOURCES, settings.require ? EPROTONOSUPPORT : 0);
    return settings.require ? -EPROTONOSUPPORT : PASS;
}

int sock_put_name(const struct sock *sock, const struct endpoint *endpoint,
                  struct sockaddr *address, socklen_t *size)
{
    union socket_address name;
    socklen_t name_size = endpoint_to_sockaddr(endpoint, sock->shared->status.family, &name);

    if (!size || (!address && *size > 0))
        return -EFAULT;
    if (*size > INT_MAX)
        return -EINVAL;
    if (name.any.sa_family == AF_INET6 && IN6_IS_ADDR_LINKLOCAL(&name.v6.sin6_addr))
        name.v6.sin6_scope_id = sock->shared->ends.scope_id;
    bytes_put((uint8_t *)address, (struct bytes){(uint8_t *)&name, size_min(*size, name_size)});
    *size = name_size;
    return 0;
}

int sock_local_name(struct sock *sock, int fd, struct sockaddr *address, socklen_t *size)
{
    uint32_t limit_ms = sock->shared->flags.nonblocking ? PORT_WAIT_MS : BLOCKING_PORT_WAIT_MS;

    if (!handshake_want_port(sock, fd, limit_ms))
        return PASS;
    return sock_put_name(sock, &sock->shared->ends.local, address, size);
}

int sock_peer_name(struct sock *sock, int fd, struct sockaddr *address, socklen_t *size)
{
    if (!phase_is_pending(handshake_refresh(sock, fd)))
        return PASS;
    if (!sock->shared->handshake.said_connected)
        return -ENOTCONN;
    return sock_put_name(sock, &sock->shared->ends.peer, address, size);
}
