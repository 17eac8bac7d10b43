#include "preload/open/handshake.h"

#include "preload/base/inlining.h"
#include "preload/base/lock.h"
#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/open/daemon.h"
#include "preload/open/direct.h"
#include "preload/open/fallback.h"
#include "preload/state/choices.h"
#include "preload/state/descriptor.h"
#include "preload/state/ends.h"
#include "preload/state/tracking.h"
#include "preload/stream/stream.h"
#include "preload/stream/unsent.h"

#include <fcntl.h>
#include <inspace.h>
#include <limits.h>
#include <netinet/tcp.h>
#include <sys/single_threaded.h>

SHARED_OWNER(handshake);

enum {
    PROMPT_MS = 50, /* a reply that takes longer is worth a look at the session */
    HAND_OVER_WAIT_MS = 200,
};

static bool daemon_has_call(enum phase phase)
{
    return phase == PHASE_DEFERRED || phase == PHASE_CONNECTING;
}

enum reason handshake_begin(struct sock *sock, int fd, uint32_t scope_id, bool fast_open)
{
    const struct shared_socket *shared = sock->shared;
    struct control_request request = daemon_request(sock, REQUEST_CONNECT);
    struct call call;

    /* Payload on a SYN-U would go before there is a key. */
    bool may_defer = shared->choices.encrypt == INSPACE_ENCRYPT_OFF;
    fast_open = may_defer && (fast_open || shared->choices.fast_open);
    bool deferred = fast_open || (may_defer && shared->choices.layout == INSPACE_LAYOUT_TAIL);
    request.peer = shared->ends.peer;
    request.scope_id = scope_id;
    request.flags |= (choices_forbid_fallback(&shared->choices) ? REQUEST_REQUIRES_UPGRADE : 0) |
                     (deferred ? REQUEST_AWAITS_PAYLOAD : 0) | (fast_open ? REQUEST_FAST_OPEN : 0);
    if (choices_set_pristine(sock, false) && !sock_is_shared(sock))
        request.flags |= REQUEST_PRISTINE;

    /* It would defer the daemon's connect as well. */
    if (shared->choices.fast_open)
        socket_set(fd, IPPROTO_TCP, TCP_FASTOPEN_CONNECT, 0);
    enum reason reason = daemon_call(sock, fd, request, &call);
    if (reason && shared->choices.fast_open)
        socket_set(fd, IPPROTO_TCP, TCP_FASTOPEN_CONNECT, 1);
    if (reason)
        return reason;

    *writable_handshake(sock) = (struct shared_handshake){
        .heard_at = clock_now(),
        .pid = process_id(),
        .said_connected = deferred,
    };
    ends_set_scope(sock, scope_id);
    ends_set_local(sock, (struct endpoint){0});
    process_lock();
    private_close(&sock->request);
    private_open(&sock->request, OBJECT_PRIVATE, call.request);
    sock_set_companion(sock, call.channel);
    sock_set_phase(sock, deferred ? PHASE_DEFERRED : PHASE_CONNECTING);
    process_unlock();
    return REASON_NONE;
}

bool handshake_begin_directly(struct sock *sock, int fd)
{
    if (!direct_begin(sock, fd))
        return false;

    /* A duplicate, because epoll keeps one registration for each descriptor. */
    int companion = (int)kernel(fcntl, fd, F_DUPFD_CLOEXEC, 0);
    if (companion < 0) {
        direct_abort(sock, fd);
        return false;
    }
    choices_set_pristine(sock, false);
    ends_identify(sock, fd);
    *writable_handshake(sock) =
        (struct shared_handshake){.heard_at = clock_now(), .pid = process_id()};
    process_lock();
    sock_set_reason(sock, REASON_NONE);
    sock_set_companion(sock, companion);
    sock_set_phase(sock, PHASE_RETRYING);
    process_unlock();
    return true;
}

/* Wakes whoever else waits on the channel, here or in another process. It may yet carry keys. */
static void end_call(const struct sock *sock)
{
    if (sock_is_shared(sock) || !__libc_single_threaded)
        kernel(shutdown, private_fd(&sock->companion), SHUT_RD);
}

static void take_reply(struct sock *sock, int fd, const struct reply *reply)
{
    const struct control_reply *head = &reply->head;
    const struct shared_socket *shared = sock->shared;

    if (head->type != REPLY_ALIVE && head->type != REPLY_PORT && !shared->choices.encrypt)
        direct_learn(sock, reply);
    writable_handshake(sock)->heard_at = clock_now();
    if (head->type == REPLY_ALIVE)
        return;
    if (head->type == REPLY_PORT) {
        ends_set_local(sock, head->local);
        writable_handshake(sock)->port_known = true;
        return;
    }

    bool connected = head->type == REPLY_UPGRADED || head->type == REPLY_ENCRYPTED ||
                     head->type == REPLY_ORDINARY;
    if (!connected) /* an unread request would hold the socket open past the program's close */
        daemon_withdraw(private_fd(&sock->request));
    end_call(sock);
    if (head->type == REPLY_FAILED) {
        fallback_fail(sock, fd, head->reason, head->error);
    } else if (head->type == REPLY_REFUSED) {
        fallback_refused(sock, fd, head->reason, head->error, reply_part(reply));
    } else if (!connected) {
        fallback_to_kernel(sock, fd, head->reason);
    } else if (head->type != REPLY_ENCRYPTED && choices_require_encryption(&shared->choices)) {
        socket_disconnect(fd);
        fallback_fail(sock, fd, REASON_NOT_ENCRYPTED, EPROTONOSUPPORT);
    } else {
        ends_set_local(sock, head->local);
        writable_handshake(sock)->unreported = !shared->handshake.said_connected;
        unsent_drop(sock, head->sent.payload);
        if (head->type != REPLY_ORDINARY)
            stream_start(sock, fd, "connect", head, reply->options);
        else
            fallback_connected(sock, fd, head->reason);
    }
}

/* Promise 3: whoever holds the request owns the socket, so a late daemon finds nothing. */
static void give_up(struct sock *sock, int fd, enum reason reason)
{
    bool untouched = daemon_take_back(private_fd(&sock->request));

    end_call(sock);
    if (untouched || fallback_replace_socket(sock, fd))
        fallback_to_kernel(sock, fd, reason);
    else
        fallback_fail(sock, fd, reason, ECONNRESET);
}

/* We hold both ends of the channel, so only the session shows that the daemon has gone. */
static enum reason reason_to_give_up(const struct shared_handshake *handshake)
{
    int64_t silence = clock_now() - handshake->heard_at;

    if (silence >= CONTROL_PATIENCE_MS * MILLISECOND)
        return REASON_DAEMON_SILENT;
    return silence >= PROMPT_MS * MILLISECOND ? daemon_hung_up() : REASON_NONE;
}

static void read_replies(struct sock *sock, int fd)
{
    /* First, so that whatever the daemon said before it went is read. */
    enum reason reason = reason_to_give_up(&sock->shared->handshake);
    int64_t heard_at = sock->shared->handshake.heard_at;
    struct reply *reply = scratch_take(sizeof *reply);
    int result = -ENOMEM;

    while (reply && daemon_has_call(sock_phase(sock)) &&
           (result = daemon_read_reply(private_fd(&sock->companion), reply, 0)) > 0)
        take_reply(sock, fd, reply);
    scratch_give(reply);

    if (result == 0)
        reason = REASON_DAEMON_SILENT;
    else if (result == -ENOMEM)
        reason = REASON_NO_RESOURCES;
    else if (sock->shared->handshake.heard_at != heard_at)
        reason = REASON_NONE;
    if (reason && daemon_has_call(sock_phase(sock)))
        give_up(sock, fd, reason);
}

/* The port that getsockname has named is kept by binding it. */
static void turn_to_daemon(struct sock *sock, int fd)
{
    if (sock->shared->handshake.port_known)
        fallback_keep_port(sock, fd);

    enum reason reason = handshake_begin(sock, fd, 0, false);
    if (reason)
        fallback_to_kernel(sock, fd, reason);
}

static void advance_directly(struct sock *sock, int fd)
{
    struct reply *reply = scratch_take(sizeof *reply);

    if (!reply)
        return;

    enum direct_result result = direct_advance(sock, fd, sock->shared->handshake.heard_at, reply);
    if (result == DIRECT_UPGRADED) {
        ends_set_local(sock, reply->head.local);
        writable_handshake(sock)->unreported = true;
        stream_start(sock, fd, "connect", &reply->head, reply->options);
    }
    scratch_give(reply);
    if (result == DIRECT_FAILED)
        turn_to_daemon(sock, fd);
}

static void handshake_advance(struct sock *sock, int fd)
{
    const struct shared_socket *shared = sock->shared;

    sock_lock(sock, LOCK_RECEIVER);
    if (direct_is_under_way(shared))
        advance_directly(sock, fd);
    else if (sock_phase(sock) == PHASE_RETRYING)
        fallback_advance(sock, fd);
    else if (daemon_has_call(sock_phase(sock)) && private_fd(&sock->request) >= 0)
        read_replies(sock, fd);
    /* It was shared before connect, and the only process that could hear the outcome is gone. */
    else if (daemon_has_call(sock_phase(sock)) && kernel(kill, shared->handshake.pid, 0) == -ESRCH)
        fallback_fail(sock, fd, REASON_HANDED_OVER, ECONNRESET);
    sock_unlock(sock, LOCK_RECEIVER);
}

enum phase handshake_refresh(struct sock *sock, int fd)
{
    if (phase_is_pending(sock_phase(sock)))
        handshake_advance(sock, fd);
    return sock_catch_up(sock);
}

struct pollfd handshake_companion(const struct sock *sock)
{
    return (struct pollfd){.fd = private_fd(&sock->companion),
                           .events = sock_phase(sock) == PHASE_RETRYING ? POLLOUT : POLLIN};
}

RARE int handshake_wait(struct sock *sock, int fd, struct sleeper *sleeper, bool nonblocking)
{
    handshake_release(sock, NULL, 0);
    if (nonblocking)
        return phase_is_pending(handshake_refresh(sock, fd)) ? -EAGAIN : 0;
    for (enum phase phase = sock_catch_up(sock); phase_is_pending(phase);
         phase = handshake_refresh(sock, fd)) {
        struct pollfd companion = handshake_companion(sock);
        int result = sleeper_wait(sleeper, sock, fd, &companion, 1);

        if (result < 0)
            return result;
    }
    return 0;
}

static void wait_regardless(const struct sock *sock)
{
    struct pollfd companion = handshake_companion(sock);

    poll_until(companion.fd, companion.events, deadline_after_ms(CONTROL_HEARTBEAT_MS / 2));
}

RARE void handshake_finish(struct sock *sock, int fd)
{
    handshake_release(sock, NULL, 0);
    while (phase_is_pending(handshake_refresh(sock, fd)))
        wait_regardless(sock);
}

bool handshake_want_port(struct sock *sock, int fd, uint32_t limit_ms)
{
    const struct shared_handshake *handshake = &sock->shared->handshake;

    handshake_refresh(sock, fd);
    sock_lock(sock, LOCK_RECEIVER);
    if (direct_is_under_way(sock->shared)) {
        ends_set_local(sock, socket_local(fd));
        writable_handshake(sock)->port_known = true;
    }
    sock_unlock(sock, LOCK_RECEIVER);
    if (daemon_has_call(sock_phase(sock)) && !handshake->port_known)
        daemon_tell(sock, CONTROL_WANT_PORT, limit_ms, (struct bytes){0});
    while (daemon_has_call(sock_phase(sock)) && !handshake->port_known) {
        wait_regardless(sock);
        handshake_refresh(sock, fd);
    }
    return daemon_has_call(sock_phase(sock));
}

RARE size_t handshake_release(struct sock *sock, struct span *payload, size_t size)
{
    if (sock_phase(sock) != PHASE_DEFERRED)
        return 0;

    uint8_t *copy = size > 0 ? scratch_take(FIRST_WRITE_MAX) : NULL;
    struct bytes taken = {copy, copy ? size_min(size, FIRST_WRITE_MAX) : 0};
    if (copy) {
        struct span from = *payload;

        span_read(&from, copy, taken.size);
    }

    sock_lock(sock, LOCK_RECEIVER);
    /* Ours is kept, for the daemon may have stopped waiting. */
    if (sock_phase(sock) != PHASE_DEFERRED || !unsent_set(sock, taken))
        taken.size = 0;
    if (sock_phase(sock) == PHASE_DEFERRED) {
        daemon_tell(sock, CONTROL_PAYLOAD, 0, taken);
        sock_set_phase(sock, PHASE_CONNECTING);
    }
    sock_unlock(sock, LOCK_RECEIVER);

    scratch_give(copy);
    if (taken.size > 0)
        span_skip(payload, taken.size);
    sock_catch_up(sock);
    return taken.size;
}

void handshake_abort(struct sock *sock, int fd)
{
    sock_lock(sock, LOCK_RECEIVER);
    if (phase_is_pending(sock_phase(sock))) {
        if (direct_is_under_way(sock->shared))
            direct_abort(sock, fd);
        daemon_withdraw(private_fd(&sock->request));
        if (daemon_has_call(sock_phase(sock)))
            kernel(shutdown, private_fd(&sock->companion), SHUT_RDWR);
        fallback_abort(sock, fd);
    }
    sock_unlock(sock, LOCK_RECEIVER);
    sock_catch_up(sock);
}

/* Not one that has promised a port or an upgrade. */
static void leave_to_kernel(struct sock *sock, int fd, enum reason reason)
{
    const struct shared_socket *shared = sock->shared;

    sock_lock(sock, LOCK_RECEIVER);
    if (daemon_has_call(sock_phase(sock)) && !choices_forbid_fallback(&shared->choices) &&
        !shared->handshake.port_known && daemon_withdraw(private_fd(&sock->request))) {
        end_call(sock);
        fallback_to_kernel(sock, fd, reason);
    }
    sock_unlock(sock, LOCK_RECEIVER);
}

void handshake_cut_short(struct sock *sock, int fd)
{
    int64_t deadline = deadline_after_ms(HAND_OVER_WAIT_MS);

    handshake_release(sock, NULL, 0);
    while (daemon_has_call(handshake_refresh(sock, fd)) && clock_now() < deadline)
        wait_regardless(sock);
    leave_to_kernel(sock, fd, REASON_HANDED_OVER);
    handshake_finish(sock, fd);
}

static void spare_descriptors(struct sock *sock, int fd)
{
    leave_to_kernel(sock, fd, REASON_NO_RESOURCES);
}

static bool end_calls(void (*end)(struct sock *sock, int fd), unsigned most)
{
    unsigned ended = 0;

    for (int fd = table_next(0); fd >= 0 && ended < most; fd = table_next(fd + 1)) {
        struct sock *sock = sock_hold_if_intercepted(fd);

        if (!sock)
            continue;
        if (private_fd(&sock->request) >= 0) {
            end(sock, fd);
            ended += !daemon_has_call(sock_catch_up(sock));
        }
        sock_release(sock);
    }
    return ended > 0;
}

bool handshakes_free_descriptors(void)
{
    return end_calls(handshake_advance, UINT_MAX) || end_calls(spare_descriptors, 1);
}

void handshake_closing(struct sock *sock, int fd)
{
    /* We told the program that this was written, and only we can send it if the daemon declines. */
    if (sock->shared->unsent.size > 0 && sock->shared->handshake.pid == process_id())
        handshake_finish(sock, fd);
    else if (!sock_is_shared(sock))
        handshake_refresh(sock, fd);
}

bool handshake_take_success(struct sock *sock)
{
    return atomic_exchange(&writable_handshake(sock)->unreported, false);
}
