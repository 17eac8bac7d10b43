#include "daemon/control/call.h"

#include "daemon/client/client.h"
#include "daemon/control/linger.h"
#include "daemon/control/message.h"
#include "daemon/control/session.h"
#include "daemon/control/unread.h"
#include "daemon/daemon.h"
#include "daemon/forward/forward.h"
#include "daemon/monitor.h"
#include "daemon/server/server.h"
#include "ipc/request.h"

#include <errno.h>

enum {
    /* Options are charged like descriptors, which bounds the memory that a user can tie up. */
    OCTETS_PER_DESCRIPTOR = 2048,
};

static void (*const handlers[])(struct call *call) = {
    [REQUEST_CONNECT] = client_connect,
    [REQUEST_LISTEN] = server_listen,
    [REQUEST_PAUSE] = server_pause,
    [REQUEST_FORWARD] = forward_begin,
};

static unsigned call_cost(size_t options_size)
{
    return 1 + (unsigned)(options_size / OCTETS_PER_DESCRIPTOR);
}

static uint64_t cookie_of(int socket)
{
    uint64_t cookie = 0;
    socklen_t size = sizeof cookie;

    return getsockopt(socket, SOL_SOCKET, SO_COOKIE, &cookie, &size) == 0 ? cookie : 0;
}

/* Returns the request's socket, or -1. Sets `buffer` to the octets that were read. */
static int receive_request(int channel, struct iovec *buffer, int flags)
{
    union descriptor_space space;
    struct msghdr message = {
        .msg_iov = buffer,
        .msg_iovlen = 1,
        .msg_control = &space,
        .msg_controllen = DESCRIPTOR_SPACE,
    };

    linger_guard();
    flags |= MSG_DONTWAIT | MSG_CMSG_CLOEXEC;
    ssize_t size = recvmsg(channel, &message, flags);
    if (size < 0 && errno == ECONNRESET) /* said once, if the caller left replies unread */
        size = recvmsg(channel, &message, flags);
    buffer->iov_len = size < 0 ? 0 : (size_t)size;
    return size < 0 ? -1 : message_descriptor(&message);
}

static enum reason admit(struct session *session, const struct request *request, uint64_t cookie)
{
    if (cookie == 0)
        return REASON_UNSUPPORTED_SOCKET;
    if (user_is_cut_off(session->user))
        return REASON_NO_PERMISSION;
    if (session->listener_cookie &&
        (cookie != session->listener_cookie || request->head.type == REQUEST_CONNECT ||
         request->head.type == REQUEST_FORWARD))
        return REASON_NO_PERMISSION;
    if (!user_charge(session->user, call_cost(request->prefix.size + request->suffix.size)))
        return REASON_DAEMON_FULL;
    return REASON_NONE;
}

static void count_refusal(const struct user *user, const struct control_request *request,
                          enum reason reason)
{
    struct handshake_report report = {
        .role = ROLE_CLIENT,
        .outcome = OUTCOME_ORDINARY,
        .reason = reason,
        .uid = user->uid,
        .pid = request->pid,
        .peer = request->peer,
    };

    if (request->type == REQUEST_CONNECT)
        monitor_handshake(&report);
    else if (request->type == REQUEST_LISTEN)
        monitor_listener_declined(reason);
}

/* On REASON_NONE, the handler has the channel and the socket. */
static enum reason dispatch(struct session *session, int channel, struct bytes message, int socket)
{
    struct request request;
    uint64_t cookie = cookie_of(socket);
    enum reason refusal = request_decode(message, &request);

    if (refusal)
        return refusal;
    refusal = admit(session, &request, cookie);
    if (refusal) {
        count_refusal(session->user, &request.head, refusal);
        return refusal;
    }

    size_t options_size = request.prefix.size + request.suffix.size;
    struct call *call = g_try_malloc(sizeof *call + options_size);
    if (!call) {
        user_refund(session->user, call_cost(options_size));
        return REASON_NO_RESOURCES;
    }
    *call = (struct call){
        .daemon = session->daemon,
        .user = session->user,
        .socket_cookie = cookie,
        .request = request.head,
        .prefix = {call->options, request.prefix.size},
        .suffix = {call->options + request.prefix.size, request.suffix.size},
        .peeked = socket,
        .channel = channel,
        .session = session,
    };
    bytes_put(bytes_put(call->options, request.prefix), request.suffix);
    g_hash_table_add(session->calls, call);
    handlers[request.head.type](call);
    return REASON_NONE;
}

void call_refuse(struct user *user, int channel, enum reason reason)
{
    struct control_reply reply = {.type = REPLY_DECLINED, .reason = reason};

    message_send_reply(channel, &reply, (struct bytes){0}, (struct bytes){0}, -1);
    user_discard(user, channel);
}

void call_begin(struct session *session, int channel)
{
    static uint8_t message[sizeof(struct control_request) + CONTROL_DATA_MAX + 1];
    struct user *user = session->user;
    struct iovec buffer = {message, sizeof message};
    int socket = receive_request(channel, &buffer, MSG_PEEK);
    enum reason refusal = REASON_NO_RESOURCES;

    if (socket >= 0)
        refusal = dispatch(session, channel, (struct bytes){message, buffer.iov_len}, socket);
    if (refusal) {
        user_discard(user, socket);
        call_refuse(user, channel, refusal);
    }
}

/* Before any reply, so that the program's close is the last: it frees a port, or sends a FIN. */
static void stop_peeking(struct call *call)
{
    close_foreign(g_steal_fd(&call->peeked));
}

int call_take_socket(struct call *call)
{
    struct control_request request;
    int socket = receive_request(call->channel, &(struct iovec){&request, sizeof request}, 0);

    stop_peeking(call);
    if (socket >= 0 && cookie_of(socket) == call->socket_cookie)
        return socket;
    user_discard(call->user, socket); /* not the one that was inspected */
    return -1;
}

bool call_reply(struct call *call, const struct control_reply *reply, struct bytes prefix,
                struct bytes suffix, int attached)
{
    stop_peeking(call);
    if (attached < 0)
        return message_send_reply(call->channel, reply, prefix, suffix, -1);
    if (!user_charge(call->user, 1))
        return false;

    bool sent = message_send_reply(call->channel, reply, prefix, suffix, attached);
    unread_refund_later(call->user, call->channel, 1);
    return sent;
}

static bool reply_plainly(struct call *call, struct control_reply reply)
{
    return call_reply(call, &reply, (struct bytes){0}, (struct bytes){0}, -1);
}

/* A heartbeat that cannot be sent is how a hang-up is noticed: watching for it would cost more. */
static void beat(uv_timer_t *timer)
{
    struct call *call = timer->data;

    if (reply_plainly(call, (struct control_reply){.type = REPLY_ALIVE}) || errno == EAGAIN)
        return;
    uv_timer_stop(timer);
    if (call->session)
        session_drain(call->session); /* a CONTROL_PAYLOAD may have come before the hang-up */
    if (!uv_is_closing((uv_handle_t *)timer))
        call->events->abandoned(call->owner);
}

void call_keep_open(struct call *call, const struct call_events *events, void *owner)
{
    stop_peeking(call);
    call->events = events;
    call->owner = owner;
    if (call->session)
        g_hash_table_replace(call->session->by_cookie, &call->socket_cookie, call);
    uv_timer_init(call->daemon->loop, &call->heartbeat);
    call->heartbeat.data = call;
    uv_timer_start(&call->heartbeat, beat, CONTROL_HEARTBEAT_MS, CONTROL_HEARTBEAT_MS);
}

static void leave_session(struct call *call)
{
    struct session *session = call->session;

    g_hash_table_remove(session->calls, call);
    if (g_hash_table_lookup(session->by_cookie, &call->socket_cookie) == call)
        g_hash_table_remove(session->by_cookie, &call->socket_cookie);
}

void call_end(struct call *call)
{
    stop_peeking(call);
    if (call->session)
        leave_session(call);
    close_foreign(call->channel);
    user_refund(call->user, call_cost(call->prefix.size + call->suffix.size));
    if (call->events)
        uv_close((uv_handle_t *)&call->heartbeat, daemon_free_handle_data);
    else
        g_free(call);
}

void call_decline(struct call *call, enum reason reason)
{
    reply_plainly(call, (struct control_reply){.type = REPLY_DECLINED, .reason = reason});
    call_end(call);
}

void call_fail(struct call *call, enum reason reason, int error)
{
    reply_plainly(call, (struct control_reply){
                            .type = REPLY_FAILED, .reason = reason, .error = (uint16_t)error});
    call_end(call);
}
