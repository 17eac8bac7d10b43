#include "daemon/control/session.h"

#include "daemon/base/handle.h"
#include "daemon/base/monitor.h"
#include "daemon/control/linger.h"
#include "daemon/control/message.h"
#include "ipc/request.h"

#include <errno.h>

enum {
    BATCH = 8, /* messages from one session before the others get their turn */
    DRAIN_BATCHES = 64,
    MESSAGE_MAX = sizeof(struct control_message) + FIRST_WRITE_MAX,
};

struct sessions {
    struct users *users;
    struct session_handlers handlers;
    GHashTable *accepted; /* a set */
};

static bool is_closed(const struct session *session)
{
    return uv_is_closing((const uv_handle_t *)&session->poll);
}

/* Frees all but the descriptor and its charge. Open calls carry on by themselves. */
static void release(struct session *session)
{
    call_set_clear(&session->calls);
    if (g_hash_table_remove(session->sessions->accepted, session)) {
        session->user->sessions--;
        monitor_count(COUNTER_SESSIONS, -1);
    }
    uv_close((uv_handle_t *)&session->poll, handle_free_data);
}

void session_close(struct session *session)
{
    release(session);
    shutdown(session->fd, SHUT_RDWR); /* for a copy may stay open: see unread.h */
    close_foreign(session->fd);
    user_refund(session->user, 1);
}

static void hang_up(struct session *session)
{
    if (session->hung_up)
        session->hung_up(session->owner);
    else
        session_close(session);
}

static void dispatch(struct session *session, int channel)
{
    const struct session_handlers *handlers = &session->sessions->handlers;
    struct call *call = call_begin(&session->calls, channel);

    if (call)
        handlers->call(handlers->context, call);
}

/* False if the session is to end. */
static bool handle(struct session *session, const struct mmsghdr *received)
{
    const struct msghdr *message = &received->msg_hdr;
    struct bytes octets = {message->msg_iov->iov_base, received->msg_len};
    int attached = message_descriptor(message);
    struct control_message head;
    struct bytes rest;
    bool first = !session->has_spoken;

    session->has_spoken = true;
    if (is_closed(session) || (message->msg_flags & MSG_TRUNC) ||
        !control_message_decode(octets, &head, &rest)) {
        user_discard(session->user, attached);
        return false;
    }
    if (head.type == CONTROL_CALL) {
        if (attached >= 0 && head.version != CONTROL_VERSION)
            call_refuse(session->user, attached, REASON_DAEMON_VERSION);
        else if (attached >= 0)
            dispatch(session, attached);
        return true;
    }
    user_discard(session->user, attached);
    if (head.type == CONTROL_ADMIN && first) {
        const struct session_handlers *handlers = &session->sessions->handlers;

        release(session);
        handlers->admin(handlers->context, session->fd, session->user);
        return true;
    }
    if (head.version != CONTROL_VERSION ||
        (head.type != CONTROL_WANT_PORT && head.type != CONTROL_PAYLOAD))
        return false;
    call_set_notify(&session->calls, &head, rest);
    return true;
}

/* Handles one batch, and says whether there may be more. */
static bool receive(struct session *session)
{
    static uint8_t buffers[BATCH][MESSAGE_MAX];
    union descriptor_space spaces[BATCH];
    struct iovec parts[BATCH];
    struct mmsghdr messages[BATCH];
    int wanted = session->has_spoken ? BATCH : 1; /* what follows CONTROL_ADMIN is not ours */

    for (int i = 0; i < wanted; i++) {
        parts[i] = (struct iovec){buffers[i], MESSAGE_MAX};
        messages[i].msg_hdr = (struct msghdr){
            .msg_iov = &parts[i],
            .msg_iovlen = 1,
            .msg_control = &spaces[i],
            .msg_controllen = DESCRIPTOR_SPACE,
        };
    }
    if (user_is_closing_files(session->user)) {
        hang_up(session);
        return false;
    }
    linger_guard();
    int count = recvmmsg(session->fd, messages, wanted, MSG_DONTWAIT | MSG_CMSG_CLOEXEC, NULL);
    bool goes_on = count > 0 || errno == EAGAIN || errno == ENOMEM;

    for (int i = 0; i < count; i++)
        goes_on &= handle(session, &messages[i]);
    if (!goes_on && !is_closed(session))
        hang_up(session);
    return count == wanted && !is_closed(session);
}

static void drain(void *context)
{
    struct session *session = context;
    struct user *user = user_hold(session->user);

    for (int i = 0; i < DRAIN_BATCHES && receive(session); i++)
        continue;
    user_let_go(user);
}

static void readable(uv_poll_t *poll, int status, int events)
{
    struct session *session = poll->data;

    (void)events;
    if (status < 0) {
        hang_up(session);
    } else if (!user_has_had_turn(session->user)) { /* or else it is still readable next time */
        uint64_t start = uv_hrtime();
        struct user *user = user_hold(session->user);

        receive(session);
        user_spend_turn(user, uv_hrtime() - start);
        user_let_go(user);
    }
}

/* The user has been charged for `fd`. */
static struct session *session_new(struct sessions *sessions, struct user *user, int fd)
{
    struct session *session = g_try_new0(struct session, 1);

    if (!session || uv_poll_init(sessions->users->loop, &session->poll, fd) < 0) {
        g_free(session);
        user_refund(user, 1);
        return NULL;
    }
    session->sessions = sessions;
    session->user = user;
    session->fd = fd;
    call_set_init(&session->calls, user, drain, session);
    session->poll.data = session;
    uv_poll_start(&session->poll, UV_READABLE, readable);
    return session;
}

void session_accept(struct sessions *sessions, int fd)
{
    struct ucred peer;
    socklen_t size = sizeof peer;
    struct user *user = NULL;

    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0)
        user = user_admit(sessions->users, peer.uid);

    struct session *session = user ? session_new(sessions, user, fd) : NULL;
    if (!session) {
        struct control_reply refusal = {.type = REPLY_DECLINED, .reason = REASON_DAEMON_FULL};

        message_send_reply(fd, &refusal, (struct bytes){0}, (struct bytes){0}, -1);
        close_foreign(fd);
        return;
    }
    g_hash_table_add(sessions->accepted, session);
    user->sessions++;
    monitor_count(COUNTER_SESSIONS, 1);
}

struct session *session_open_queue(struct sessions *sessions, struct user *user, int fd,
                                   uint64_t listener_cookie, void (*hung_up)(void *owner),
                                   void *owner)
{
    struct session *session = user_charge(user, 1) ? session_new(sessions, user, fd) : NULL;

    if (session) {
        session->calls.listener_cookie = listener_cookie;
        session->has_spoken = true;
        session->hung_up = hung_up;
        session->owner = owner;
    }
    return session;
}

struct sessions *sessions_new(struct users *users, struct session_handlers handlers)
{
    struct sessions *sessions = g_new(struct sessions, 1);

    *sessions = (struct sessions){users, handlers, g_hash_table_new(NULL, NULL)};
    return sessions;
}

void sessions_free(struct sessions *sessions)
{
    GList *accepted = g_hash_table_get_keys(sessions->accepted);

    for (GList *item = accepted; item; item = item->next)
        session_close(item->data);
    g_list_free(accepted);
    g_hash_table_destroy(sessions->accepted);
    g_free(sessions);
}
