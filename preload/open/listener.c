#include "preload/open/listener.h"

#include "preload/base/memory.h"
#include "preload/base/sys.h"
#include "preload/open/daemon.h"
#include "preload/open/gate.h"
#include "preload/open/handshake.h"
#include "preload/open/resume.h"
#include "preload/state/choices.h"
#include "preload/state/config.h"
#include "preload/state/descriptor.h"
#include "preload/state/ends.h"
#include "preload/state/keys.h"
#include "preload/state/log.h"
#include "preload/state/obstacle.h"
#include "preload/state/timer.h"
#include "preload/state/tracking.h"

#include <stdlib.h>
#include <string.h>

SHARED_OWNER(listener);
SHARED_OWNER(voucher);

enum {
    RETRY_MS = 1000,
};

bool listener_is_served(const struct sock *sock)
{
    return sock_phase(sock) == PHASE_LISTENING && sock->shared->listener.queue_cookie != 0 &&
           !sock->shared->status.reason;
}

enum inspace_encrypt listener_level(const struct sock *sock)
{
    enum inspace_encrypt own = settings_encryption(&settings);

    return sock->shared->choices.encrypt > own ? sock->shared->choices.encrypt : own;
}

static bool needs_gate(const struct sock *sock)
{
    return listener_level(sock) > INSPACE_ENCRYPT_TRY;
}

/* Gives SYN-Us back to the kernel, unless some holder requires encryption. */
static void drop_filter(const struct sock *sock, int fd)
{
    if (!needs_gate(sock) && !gate_is_up(fd))
        socket_set(fd, SOL_SOCKET, SO_DETACH_FILTER, 0);
}

static bool may_pass(enum reason reason)
{
    return reason != REASON_OFF && reason != REASON_BAD_SETTING && reason != REASON_OWN_FILTER &&
           reason != REASON_UNSUPPORTED_SOCKET && reason != REASON_OPTIONS_TOO_BIG &&
           reason != REASON_GO_RUNTIME && reason != REASON_LIBC_BYPASSED;
}

bool listener_stays_legacy(const struct sock *sock)
{
    return !may_pass(sock->shared->status.reason);
}

static void set_reason(struct sock *sock, enum reason reason)
{
    const struct shared_socket *shared = sock->shared;
    bool changed = shared->status.reason != reason || sock_phase(sock) != PHASE_LISTENING;

    sock_set_reason(sock, reason);
    sock_set_phase(sock, PHASE_LISTENING);
    if (changed)
        log_outcome("listen", shared, reason, 0);
}

static void take_queue(struct sock *sock, int queue)
{
    if (queue >= 0) {
        sock->listener.queue_cookie = socket_cookie(queue);
        sock_set_companion(sock, private_raise(queue));
    }
    writable_listener(sock)->queue_cookie = sock->listener.queue_cookie;
    writable_listener(sock)->filtered = true;
}

static enum reason await_answer(struct sock *sock, const struct call *call, struct reply *reply)
{
    do {
        poll_until(call->channel, POLLIN, deadline_after_ms(CONTROL_PATIENCE_MS));
        if (daemon_read_reply(call->channel, reply, MSG_CMSG_CLOEXEC) <= 0) {
            daemon_take_back(call->request);
            return REASON_DAEMON_SILENT;
        }
    } while (reply->head.type == REPLY_ALIVE);

    if (reply->head.type != REPLY_LISTENING)
        return reply->head.reason ? reply->head.reason : REASON_HANDED_OVER;
    if (reply->head.prefix_size == sizeof(struct voucher))
        memcpy(writable_voucher(sock), reply->options, sizeof(struct voucher));
    take_queue(sock, reply->attached);
    return private_fd(&sock->companion) < 0 ? REASON_NO_RESOURCES : REASON_NONE;
}

static enum reason ask(struct sock *sock, int fd, enum request_type type, int flags)
{
    struct control_request request = daemon_request(sock, type);
    struct reply *reply = scratch_take(sizeof *reply);
    struct call call;

    request.flags |= flags | (sock->shared->listener.activated ? REQUEST_ACTIVATED : 0);
    request.backlog = sock->shared->listener.backlog;

    enum reason reason = reply ? daemon_call(sock, fd, request, &call) : REASON_NO_RESOURCES;
    if (!reason) {
        reason = await_answer(sock, &call, reply);
        /* A close frees the port only if neither the request nor the daemon holds the socket. */
        if (reason)
            daemon_withdraw(call.request);
        else
            poll_until(call.channel, POLLRDHUP, deadline_after_ms(CONTROL_PATIENCE_MS));
        kernel(close, call.request);
        kernel(close, call.channel);
    }
    scratch_give(reply);
    return reason;
}

static bool is_out_of_reach(enum reason reason)
{
    return reason == REASON_NO_PERMISSION || reason == REASON_NO_DAEMON ||
           reason == REASON_UNTRUSTED_DAEMON;
}

/* The connection to a resume socket stands in for the queue, until the daemon has sent one. */
static enum reason ask_to_listen(struct sock *sock, int fd, int flags)
{
    enum reason reason = ask(sock, fd, REQUEST_LISTEN, flags);

    if (!is_out_of_reach(reason) || sock_phase(sock) != PHASE_LISTENING ||
        (private_fd(&sock->companion) >= 0 && !poll_now(private_fd(&sock->companion), POLLRDHUP)))
        return reason;

    int session = resume_connect(&sock->shared->voucher, sock->shared->ends.cookie);
    if (session < 0 || !sock_set_companion(sock, private_raise(session)))
        return reason;
    reason = ask(sock, fd, REQUEST_LISTEN, flags);
    if (reason)
        sock_set_companion(sock, -1);
    return reason;
}

static enum reason reason_not_to_ask(const struct shared_socket *shared)
{
    if (shared->choices.mode == INSPACE_MODE_OFF)
        return REASON_OFF;
    if (settings_malformed)
        return REASON_BAD_SETTING;
    if (obstacle())
        return obstacle();
    if (shared->choices.encrypt && keys_prepare())
        return REASON_NO_CIPHER;
    return shared->status.reason == REASON_UNSUPPORTED_SOCKET ? REASON_UNSUPPORTED_SOCKET
                                                              : REASON_NONE;
}

/* Returns whether this process knows the peers and exemptions that go with the level. */
static bool share_level(struct sock *sock)
{
    int own = settings_encryption(&settings);

    if (own > sock->shared->choices.encrypt)
        choices_set_number(sock, INSPACE_ENCRYPT, (struct bytes){(uint8_t *)&own, sizeof own});
    if (own > INSPACE_ENCRYPT_TRY && own > sock->shared->listener.demanded)
        writable_listener(sock)->demanded = (uint8_t)own;
    return own >= sock->shared->listener.demanded;
}

/* A daemon that is told of a listener that can never be served at least refuses clients at once. */
static enum reason enrol_behind_gate(struct sock *sock, int fd, int flags, bool knows_terms)
{
    bool is_known = listener_is_served(sock) || private_fd(&sock->companion) >= 0;
    enum reason reason = gate_raise(fd, knows_terms && !is_known);

    writable_listener(sock)->filtered = true;
    if (!reason)
        reason = reason_not_to_ask(sock->shared);
    if (reason)
        ask_to_listen(sock, fd, flags | REQUEST_REFUSES_ALL);
    else if (knows_terms || is_known)
        reason = ask_to_listen(sock, fd, knows_terms ? flags : REQUEST_KEEPS_SETTINGS);
    else
        reason = REASON_NOT_ENCRYPTED;
    if (knows_terms && !is_known)
        gate_drain(fd);
    return reason;
}

static enum reason enrol(struct sock *sock, int fd, bool new_settings)
{
    int flags = new_settings ? 0 : REQUEST_KEEPS_SETTINGS;
    bool knows_terms = share_level(sock);

    if (needs_gate(sock))
        return enrol_behind_gate(sock, fd, flags, knows_terms);

    enum reason reason = reason_not_to_ask(sock->shared);
    if (!reason)
        return ask_to_listen(sock, fd, flags);
    if (listener_is_served(sock))
        ask(sock, fd, REQUEST_PAUSE, 0);
    return reason;
}

static void conclude(struct sock *sock, enum reason reason)
{
    /* One process may be refused where another is served. */
    if (reason != REASON_NO_PERMISSION || !listener_is_served(sock))
        set_reason(sock, reason);
    sock->listener.retry_at = reason && may_pass(reason) ? deadline_after_ms(RETRY_MS) : NEVER;
    sock_catch_up(sock);
    if (sock->listener.retry_at != NEVER && sock->listener.attended)
        timers_add(sock);
}

void listener_register(struct sock *sock, int fd, bool new_settings)
{
    sock_lock(sock, LOCK_RECEIVER);
    conclude(sock, enrol(sock, fd, new_settings));
    sock_unlock(sock, LOCK_RECEIVER);
}

void listener_pause(struct sock *sock, int fd, enum reason reason)
{
    sock_lock(sock, LOCK_RECEIVER);
    if (listener_is_served(sock)) {
        if (ask(sock, fd, REQUEST_PAUSE, 0) == REASON_DAEMON_SILENT)
            drop_filter(sock, fd);
        set_reason(sock, reason);
    }
    sock_unlock(sock, LOCK_RECEIVER);
}

/* A SYN-U that the kernel answered would get the server whitelisted as legacy, so we go first. */
static int start_listening(struct sock *sock, int fd, int backlog)
{
    bool bound = socket_local(fd).port != 0;
    bool first = sock_phase(sock) == PHASE_FRESH;
    enum reason reason = bound ? enrol(sock, fd, first) : REASON_NONE;

    if (!bound && needs_gate(sock))
        gate_raise(fd, true);

    int result = (int)kernel(listen, fd, backlog);

    if (result == 0) {
        ends_set_local(sock, socket_local(fd));
        conclude(sock, bound ? reason : enrol(sock, fd, first));
    } else if (first && ((bound && !reason) || needs_gate(sock))) {
        socket_set(fd, SOL_SOCKET, SO_DETACH_FILTER, 0);
        sock_set_companion(sock, -1);
        *writable_voucher(sock) = (struct voucher){0};
    }
    return result;
}

int listener_listen(struct sock *sock, int fd, int backlog)
{
    enum phase phase = handshake_refresh(sock, fd);

    if (phase == PHASE_ORDINARY)
        return needs_gate(sock) ? -EPROTONOSUPPORT : PASS;
    if (phase != PHASE_FRESH && phase != PHASE_LISTENING)
        return -EINVAL;
    if (needs_gate(sock) && socket_get(fd, SOL_SOCKET, SO_PROTOCOL) != IPPROTO_TCP)
        return -EPROTONOSUPPORT; /* MPTCP takes no filter */

    sock_lock(sock, LOCK_RECEIVER);
    writable_listener(sock)->backlog = backlog < 0 ? INT32_MAX : backlog;
    int result = start_listening(sock, fd, backlog);
    sock_unlock(sock, LOCK_RECEIVER);
    return result;
}

void listener_inherit(struct sock *sock)
{
    int queue = private_fd(&sock->companion);
    bool settled = listener_is_served(sock) ? queue >= 0 : listener_stays_legacy(sock);

    sock->listener.queue_cookie = socket_cookie(queue);
    if (settings_encryption(&settings) > sock->shared->choices.encrypt ||
        (settings.verify_end && sock->shared->choices.encrypt))
        settled = false;
    sock->listener.retry_at = settled ? NEVER : 0;
}

/* Many a program inherits a listener that it will never accept from, so it waits to be attended. */
void listener_adopt(struct sock *sock, int fd, bool at_once)
{
    ends_set_local(sock, socket_local(fd));
    writable_listener(sock)->backlog = -1;
    writable_listener(sock)->activated = at_once && secure_getenv("LISTEN_FDS");
    if (at_once)
        listener_register(sock, fd, false);
}

void listener_attend_directly(struct sock *sock)
{
    if (!atomic_exchange(&sock->listener.attended, true) && sock->listener.retry_at != NEVER)
        timers_schedule(sock, sock->listener.retry_at);
}

/* The gate cannot wait for the timer, or the poll would announce a connection that is refused. */
void listener_attend(struct sock *sock)
{
    if (!atomic_exchange(&sock->listener.polled, true) &&
        settings_encryption(&settings) > INSPACE_ENCRYPT_TRY && !sock->shared->listener.demanded) {
        gate_raise(sock->object.fd, true);
        gate_drain(sock->object.fd);
    }
    listener_attend_directly(sock);
}

int64_t listener_retry(struct sock *sock, int fd)
{
    int64_t due = sock->listener.retry_at;

    if (due <= clock_now() && atomic_compare_exchange_strong(&sock->listener.retry_at, &due, NEVER))
        listener_register(sock, fd, false);
    return sock->listener.retry_at;
}

/* Another process may already have found a new daemon, and then the filter is that one's. */
static void lose_queue(struct sock *sock, int fd)
{
    const struct shared_socket *shared = sock->shared;

    sock_lock(sock, LOCK_RECEIVER);
    if (poll_now(private_fd(&sock->companion), POLLRDHUP)) {
        if (listener_is_served(sock) &&
            shared->listener.queue_cookie == sock->listener.queue_cookie) {
            drop_filter(sock, fd);
            set_reason(sock, REASON_NO_DAEMON);
        }
        sock_set_companion(sock, -1);
    }
    sock_unlock(sock, LOCK_RECEIVER);
}

void listener_heard(struct sock *sock, int fd, int result)
{
    if (result == 0)
        lose_queue(sock, fd);
    listener_register(sock, fd, false);
}
