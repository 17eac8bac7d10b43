#include "daemon/control/call.h"

#include "daemon/base/handle.h"
#include "daemon/base/monitor.h"
#include "daemon/control/linger.h"
#include "daemon/control/message.h"
#include "daemon/control/unread.h"
#include "daemon/net/sockopt.h"
#include "ipc/request.h"

#include <errno.h>
#include <sys/stat.h>

enum {
    /* Options are charged like descriptors, which bounds the memory that a user can tie up. */
    OCTETS_PER_DESCRIPTOR = 2048,
};

static unsigned call_cost(size_t options_size)
{
    return 1 + (unsigned)(options_size / OCTETS_PER_DESCRIPTOR);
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

static enum reason admit(struct call_set *set, const struct request *request, uint64_t cookie)
{
    if (cookie == 0)
        return REASON_UNSUPPORTED_SOCKET;
    if (user_is_cut_off(set->user))
        return REASON_NO_PERMISSION;
    if (set->listener_cookie &&
        (cookie != set->listener_cookie || request->head.type == REQUEST_CONNECT ||
         request->head.type == REQUEST_FORWARD))
        return REASON_NO_PERMISSION;
    if (!user_charge(set->user, call_cost(request->prefix.size + request->suffix.size +
                                          request->encryption.size)))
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

/* On REASON_NONE, the call has the channel and the socket. */
static enum reason call_new(struct call_set *set, int channel, struct bytes message, int socket,
                            struct call **out)
{
    struct request request;
    uint64_t cookie = sockopt_cookie(socket, SO_COOKIE);
    enum reason refusal = request_decode(message, &request);

    if (refusal)
        return refusal;
    refusal = admit(set, &request, cookie);
    if (refusal) {
        count_refusal(set->user, &request.head, refusal);
        return refusal;
    }

    size_t options_size = request.prefix.size + request.suffix.size + request.encryption.size;
    struct call *call = g_try_malloc(sizeof *call + options_size);
    if (!call) {
        user_refund(set->user, call_cost(options_size));
        return REASON_NO_RESOURCES;
    }
    *call = (struct call){
        .user = set->user,
        .socket_cookie = cookie,
        .request = request.head,
        .prefix = {call->options, request.prefix.size},
        .suffix = {call->options + request.prefix.size, request.suffix.size},
        .peeked = socket,
        .channel = channel,
        .set = set,
    };
    uint8_t *part = bytes_put(bytes_put(call->options, request.prefix), request.suffix);
    call->encryption_part = (struct bytes){part, request.encryption.size};
    bytes_put(part, request.encryption);
    encryption_terms_decode(call->encryption_part, &call->encryption);
    g_hash_table_add(set->all, call);
    *out = call;
    return REASON_NONE;
}

void call_refuse(struct user *user, int channel, enum reason reason)
{
    struct control_reply reply = {.type = REPLY_DECLINED, .reason = reason};

    message_send_reply(channel, &reply, (struct bytes){0}, (struct bytes){0}, -1);
    user_discard(user, channel);
}

struct call *call_begin(struct call_set *set, int channel)
{
    static uint8_t
        message[sizeof(struct control_request) + CONTROL_DATA_MAX + ENCRYPTION_REQUEST_MAX + 1];
    struct user *user = set->user;
    struct iovec buffer = {message, sizeof message};
    int socket = receive_request(channel, &buffer, MSG_PEEK);
    enum reason refusal = REASON_NO_RESOURCES;
    struct call *call = NULL;

    if (socket >= 0)
        refusal = call_new(set, channel, (struct bytes){message, buffer.iov_len}, socket, &call);
    if (refusal) {
        user_discard(user, socket);
        call_refuse(user, channel, refusal);
    }
    return call;
}

/* Before any reply, so that the program's close is the last: it frees a port, or sends a FIN. */
static void stop_peeking(struct call *call)
{
    close_foreign(g_steal_fd(&call->peeked));
}

/*
 * The session is not enough, as root may have opened it before becoming another user. Nor is the
 * channel: whoever holds another's listener or socket pair can make one that names that other.
 */
struct ucred call_credentials(const struct call *call)
{
    struct ucred maker;
    socklen_t size = sizeof maker;
    struct stat status;

    if (getsockopt(call->channel, SOL_SOCKET, SO_PEERCRED, &maker, &size) == 0 &&
        (call->user->uid == 0 || call->user->uid == maker.uid) &&
        fstat(call->channel, &status) == 0 && status.st_uid == maker.uid)
        return maker;
    return (struct ucred){.uid = (uid_t)-1};
}

int call_take_socket(struct call *call)
{
    struct control_request request;
    int socket = receive_request(call->channel, &(struct iovec){&request, sizeof request}, 0);

    stop_peeking(call);
    if (socket >= 0 && sockopt_cookie(socket, SO_COOKIE) == call->socket_cookie)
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

bool call_reply_with(struct call *call, const struct control_reply *reply, struct bytes prefix,
                     struct bytes suffix, struct bytes part)
{
    stop_peeking(call);
    return message_send_reply_with(call->channel, reply, prefix, suffix, part, -1);
}

static bool reply_plainly(struct call *call, struct control_reply reply)
{
    return call_reply(call, &reply, (struct bytes){0}, (struct bytes){0}, -1);
}

/* A heartbeat that cannot be sent is how a hang-up is noticed: watching for it would cost more. */
static void beat(uv_timer_t *timer)
{
    struct call *call = timer->data;

    /* One that is unread will do. A minute of them would leave no room for the last reply. */
    if (unread_size(call->channel) > 0)
        return;
    if (reply_plainly(call, (struct control_reply){.type = REPLY_ALIVE}) || errno == EAGAIN)
        return;
    uv_timer_stop(timer);
    if (call->set) /* a CONTROL_PAYLOAD may have come before the hang-up */
        call->set->drain(call->set->session);
    if (!uv_is_closing((uv_handle_t *)timer))
        call->events->abandoned(call->owner);
}

void call_keep_open(struct call *call, const struct call_events *events, void *owner)
{
    stop_peeking(call);
    call->events = events;
    call->owner = owner;
    if (call->set)
        g_hash_table_replace(call->set->by_cookie, &call->socket_cookie, call);
    uv_timer_init(call->user->users->loop, &call->heartbeat);
    call->heartbeat.data = call;
    uv_timer_start(&call->heartbeat, beat, CONTROL_HEARTBEAT_MS, CONTROL_HEARTBEAT_MS);
}

static void leave_set(struct call *call)
{
    struct call_set *set = call->set;

    g_hash_table_remove(set->all, call);
    if (g_hash_table_lookup(set->by_cookie, &call->socket_cookie) == call)
        g_hash_table_remove(set->by_cookie, &call->socket_cookie);
}

void call_end(struct call *call)
{
    stop_peeking(call);
    if (call->set)
        leave_set(call);
    close_foreign(call->channel);
    user_refund(call->user,
                call_cost(call->prefix.size + call->suffix.size + call->encryption_part.size));
    if (call->events)
        uv_close((uv_handle_t *)&call->heartbeat, handle_free_data);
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

void call_set_init(struct call_set *set, struct user *user, void (*drain)(void *session),
                   void *session)
{
    *set = (struct call_set){
        .user = user,
        .drain = drain,
        .session = session,
        .all = g_hash_table_new(NULL, NULL),
        .by_cookie = g_hash_table_new(g_int64_hash, g_int64_equal),
    };
}

void call_set_clear(struct call_set *set)
{
    GHashTableIter calls;
    gpointer call;

    g_hash_table_iter_init(&calls, set->all);
    while (g_hash_table_iter_next(&calls, &call, NULL))
        ((struct call *)call)->set = NULL;
    g_hash_table_destroy(set->all);
    g_hash_table_destroy(set->by_cookie);
}

void call_set_notify(struct call_set *set, const struct control_message *head, struct bytes rest)
{
    struct call *call = g_hash_table_lookup(set->by_cookie, &head->socket_cookie);

    if (!call)
        return; /* it has just ended */
    if (head->type == CONTROL_WANT_PORT && call->events->want_port)
        call->events->want_port(call->owner, head->value);
    else if (head->type == CONTROL_PAYLOAD && call->events->payload)
        call->events->payload(call->owner, rest);
}
