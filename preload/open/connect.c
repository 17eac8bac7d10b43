#include "preload/open/connect.h"

#include "preload/base/inlining.h"
#include "preload/base/lock.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/open/handshake.h"
#include "preload/open/known.h"
#include "preload/open/preflight.h"
#include "preload/state/choices.h"
#include "preload/state/config.h"
#include "preload/state/descriptor.h"
#include "preload/state/ends.h"
#include "preload/state/keys.h"
#include "preload/state/log.h"
#include "preload/state/obstacle.h"
#include "preload/state/sleep.h"
#include "preload/state/tracking.h"
#include "preload/stream/stream.h"

#include <fcntl.h>
#include <limits.h>
#include <netinet/tcp.h>
#include <string.h>

/*
 * The longest that getsockname waits for a winner. Even a blocking socket needs a limit: programs
 * ask in order to report a connect that they have given up.
 */
enum {
    PORT_WAIT_MS = 200,
    BLOCKING_PORT_WAIT_MS = 1000,
};

/* The unspecified address means this host, so the lists go by where it leads. */
static bool lists_admit(struct endpoint peer, int fd)
{
    if (endpoint_is_unspecified(&peer)) {
        struct endpoint local = socket_local(fd);

        peer = endpoint_resolve(&peer, &local);
    }
    return settings_admit(&settings, &peer);
}

/* What the program asked for, which is no falling back. Only the two lists lift encryption. */
static enum reason reason_by_choice(const struct shared_socket *shared, int fd)
{
    bool must_encrypt = choices_require_encryption(&shared->choices);

    if (must_encrypt && settings_malformed)
        return REASON_NONE;
    if (shared->choices.mode == INSPACE_MODE_OFF && !must_encrypt)
        return REASON_OFF;
    return shared->choices.explicitly || lists_admit(shared->ends.peer, fd) ? REASON_NONE
                                                                            : REASON_EXCLUDED;
}

static enum reason reason_not_to_try(const struct shared_socket *shared, enum hint hint)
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
    if (shared->choices.mode == INSPACE_MODE_OFF)
        return REASON_OFF;
    if (shared->choices.encrypt && keys_prepare())
        return REASON_NO_CIPHER;
    /* The server may have changed, and there is no fallback to lose by asking. */
    return hint <= HINT_UNSAFE && !choices_forbid_fallback(&shared->choices) ? known[hint]
                                                                             : REASON_NONE;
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

static int leave_or_refuse(struct sock *sock, enum reason reason)
{
    return choices_forbid_fallback(&sock->shared->choices) ? refuse(sock, reason, EPROTONOSUPPORT)
                                                           : leave_to_kernel(sock, reason);
}

/* It is no fault of the socket's, which may be connected to a better one. */
static int leave_or_refuse_address(struct sock *sock)
{
    if (!choices_forbid_fallback(&sock->shared->choices))
        return leave_to_kernel(sock, REASON_UNSUPPORTED_SOCKET);
    log_outcome("connect", sock->shared, REASON_UNSUPPORTED_SOCKET, EPROTONOSUPPORT);
    return -EPROTONOSUPPORT;
}

/* The probe is UDP and in this thread's namespace, so the socket itself may yet have a route. */
static int refuse_unrouted(struct sock *sock, int fd, const struct sockaddr *to, socklen_t size,
                           int error)
{
    if (!choices_forbid_fallback(&sock->shared->choices))
        error = (int)kernel(connect, fd, to, size);
    if (error < 0 && error != -EINPROGRESS)
        return refuse(sock, REASON_UNREACHABLE, -error);
    leave_to_kernel(sock, REASON_UNSUPPORTED_SOCKET);
    return 0;
}

/* Returns 0 if the connect is now under way. */
static int begin(struct sock *sock, int fd, const struct sockaddr *to, socklen_t size,
                 bool fast_open)
{
    const struct shared_socket *shared = sock->shared;
    struct endpoint peer = shared->ends.peer;
    bool understood = endpoint_from_sockaddr(&peer, to, size);

    ends_set_peer(sock, peer);
    if (!understood || to->sa_family != shared->status.family)
        return leave_or_refuse_address(sock);

    enum reason reason = reason_by_choice(shared, fd);
    if (reason)
        return leave_to_kernel(sock, reason);

    enum hint hint = known_server(&shared->ends.peer);
    reason = reason_not_to_try(shared, hint);
    if (!reason && hint == HINT_UPGRADED && !fast_open && handshake_begin_directly(sock, fd))
        return 0;

    bool probes = !reason && !process_is_sandboxed();
    int error = probes && !hint && shared->flags.nonblocking ? preflight_route(fd, to, size) : 0;
    if (error)
        return refuse_unrouted(sock, fd, to, size, error);
    if (probes && (error = preflight_permission(to, size)))
        return refuse(sock, REASON_FORBIDDEN, -error);

    bool scoped = to->sa_family == AF_INET6 && size >= sizeof(struct sockaddr_in6);
    if (!reason)
        reason = handshake_begin(
            sock, fd, scoped ? ((const struct sockaddr_in6 *)to)->sin6_scope_id : 0, fast_open);
    if (reason == REASON_OPTIONS_TOO_BIG)
        return refuse(sock, reason, EMSGSIZE);
    return reason ? leave_or_refuse(sock, reason) : 0;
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
    if (sock_phase(sock) == PHASE_UPGRADED) {
        socket_disconnect(fd); /* first, or another thread's write could go out bare */
        stream_abandon(sock, fd);
    }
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

    enum phase phase = sock_phase(sock);
    if (phase == PHASE_UPGRADED)
        return -EISCONN;
    /* Otherwise another thread has taken the outcome, and the kernel would begin afresh. */
    return phase == PHASE_ORDINARY && !choices_forbid_fallback(&shared->choices) ? PASS
                                                                                 : -ECONNABORTED;
}

/* For a socket that has no state to be framed by. */
static int connect_plainly(int fd, struct choices choices, enum reason reason,
                           const struct sockaddr *to, socklen_t size)
{
    struct shared_socket shared = {.choices = choices};

    endpoint_from_sockaddr(&shared.ends.peer, to, size);

    enum reason chosen = reason_by_choice(&shared, fd);
    int error = !chosen && choices_forbid_fallback(&choices) ? EPROTONOSUPPORT : 0;
    log_outcome("connect", &shared, chosen ? chosen : reason, error);
    return error ? -error : PASS;
}

/*
 * PASS unless the kernel would send a new SYN. It reports on the last connection first, which an
 * address too short to connect to brings out, and otherwise it says EINVAL.
 */
static int report_last_connection(int fd, const struct sockaddr *to)
{
    if (socket_state(fd) != TCP_CLOSE)
        return PASS;

    int result = (int)kernel(connect, fd, to, sizeof to->sa_family);
    return result == -EINVAL ? 0 : result;
}

/* New state for a socket, behind each of its descriptors. It is held, or NULL. */
static struct sock *renew(const struct sock *old, int fd)
{
    struct sock *sock = sock_create(old->shared->status.family);

    if (!sock)
        return NULL;
    choices_start(sock, old->shared->choices, kernel(fcntl, fd, F_GETFL) & O_NONBLOCK);
    process_lock();
    sock_attach(sock, fd);
    for (int each = table_next(0); each >= 0; each = table_next(each + 1))
        if (table_get(each) == &old->object)
            descriptor_track(each, &sock->object);
    process_unlock();
    return sock;
}

/* Others who hold it would go on by its old state, and so would the write that has MSG_FASTOPEN. */
static bool can_renew(const struct sock *sock, int fd, bool fast_open)
{
    const struct shared_socket *shared = sock->shared;

    return !fast_open && sock_phase(sock) == PHASE_ORDINARY && !sock_is_shared(sock) &&
           shared->status.reason != REASON_HANDED_OVER && shared->local_options.prefix_size == 0 &&
           !shared->local_options.has_suffix &&
           socket_get(fd, SOL_SOCKET, SO_PROTOCOL) == IPPROTO_TCP;
}

/* A plain socket that has failed to connect, or been disconnected, may be used for another peer. */
static int connect_again(struct sock *old, int fd, const struct sockaddr *to, socklen_t size,
                         bool fast_open)
{
    int result = report_last_connection(fd, to);

    if (result != 0)
        return result;

    struct sock *sock = can_renew(old, fd, fast_open) ? renew(old, fd) : NULL;
    if (!sock)
        return connect_plainly(fd, old->shared->choices, REASON_UNSUPPORTED_SOCKET, to, size);
    result = sock_connect(sock, fd, to, size, false);
    sock_release(sock);
    return result;
}

/* Whether the library has nothing left to report of what the socket was last used for. */
static bool is_spent(const struct sock *sock)
{
    const struct shared_socket *shared = sock->shared;

    if (sock_phase(sock) != PHASE_ORDINARY)
        return sock_phase(sock) == PHASE_LISTENING;
    return choices_forbid_fallback(&shared->choices) ||
           (!shared->handshake.unreported && !shared->status.error);
}

RARE int sock_connect(struct sock *sock, int fd, const struct sockaddr *address, socklen_t size,
                      bool fast_open)
{
    if (!address || size < sizeof address->sa_family || size > sizeof(struct sockaddr_storage))
        return PASS;
    if (address->sa_family == AF_UNSPEC)
        return disconnect(sock, fd);
    if (is_spent(sock))
        return connect_again(sock, fd, address, size, fast_open);

    if (sock->shared->choices.encrypt) /* the first time, it loads the cipher: not under a lock */
        keys_prepare();
    sock_lock(sock, LOCK_RECEIVER);
    bool fresh = sock_phase(sock) == PHASE_FRESH;
    int result = fresh ? begin(sock, fd, address, size, fast_open) : 0;
    sock_unlock(sock, LOCK_RECEIVER);

    sock_catch_up(sock);
    if (result < 0)
        return result;
    result = report(sock, fd, fresh ? -EINPROGRESS : -EALREADY);
    if (result != PASS || !fresh || fast_open)
        return result;

    /* The fallback has begun the kernel's connect, but this is the program's first. */
    result = (int)CAUGHT(REAL(connect)(fd, (__CONST_SOCKADDR_ARG){address}, size));
    return result == -EALREADY ? -EINPROGRESS : result;
}

int connect_untracked(int fd, const struct sockaddr *address, socklen_t size)
{
    struct choices choices = default_choices();

    if ((!choices_forbid_fallback(&choices) && !log_is_on()) || !address ||
        size < sizeof address->sa_family ||
        (address->sa_family != AF_INET && address->sa_family != AF_INET6))
        return PASS;

    int protocol = socket_get(fd, SOL_SOCKET, SO_PROTOCOL);
    if ((protocol != IPPROTO_TCP && protocol != IPPROTO_MPTCP) || socket_peer(fd).port)
        return PASS;
    return connect_plainly(fd, choices, REASON_NO_RESOURCES, address, size);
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
