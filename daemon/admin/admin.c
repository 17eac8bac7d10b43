#include "daemon/admin/session.h"
#include "daemon/control/linger.h"
#include "daemon/monitor.h"

#include <errno.h>

/* Unless it is an operator. A list or a watch takes a share of every turn of the loop. */
enum {
    SESSIONS_PER_USER = 16
};

static void end_session(struct admin_session *session)
{
    admin_abandon(session);
    g_queue_unlink(&session->admin->sessions, &session->link);
    uv_close((uv_handle_t *)&session->poll, daemon_free_handle_data);
    close_foreign(session->fd);
    user_refund(session->user, 1);
}

void admin_reply(struct admin_session *session, enum admin_type type, const void *items,
                 size_t count)
{
    if (!admin_message_send(session->fd, type, items, count))
        shutdown(session->fd, SHUT_RDWR);
}

void admin_finish(struct admin_session *session, enum admin_verdict verdict, uint32_t changed,
                  const char *message)
{
    struct admin_done done = {.verdict = verdict, .changed = changed};

    g_strlcpy(done.message, message ? message : "", sizeof done.message);
    admin_reply(session, ADMIN_DONE, &done, 1);
    session->busy = false;
}

/* False if the session is to end. */
static bool receive(struct admin_session *session)
{
    static struct admin_message request;

    linger_guard();
    ssize_t size = recv(session->fd, &request, ADMIN_MESSAGE_MAX, MSG_TRUNC);

    if (size < 0 && errno == EAGAIN)
        return true;
    if (size <= 0 || session->busy)
        return false;
    if (!admin_message_check(&request, (size_t)size)) {
        admin_finish(session, ADMIN_FAILED, 0,
                     "inspaced " INSPACE_VERSION " cannot understand this command; restart the "
                     "daemon after an upgrade");
        return false;
    }
    session->busy = true;
    admin_answer(session, &request);
    return true;
}

static void on_ready(uv_poll_t *poll, int status, int events)
{
    struct admin_session *session = poll->data;

    if (status < 0 || ((events & UV_READABLE) && !receive(session)))
        end_session(session);
    else if ((events & UV_WRITABLE) && session->when_writable)
        session->when_writable(session);
}

void admin_when_writable(struct admin_session *session, void (*writer)(struct admin_session *))
{
    if (writer != session->when_writable)
        uv_poll_start(&session->poll, UV_READABLE | (writer ? UV_WRITABLE : 0), on_ready);
    session->when_writable = writer;
}

static unsigned count_sessions(const struct admin *admin, const struct user *user)
{
    unsigned count = 0;

    for (const GList *link = admin->sessions.head; link; link = link->next)
        count += ((const struct admin_session *)link->data)->user == user;
    return count;
}

void admin_adopt(struct admin *admin, int fd, struct user *user)
{
    struct admin_session *session = g_try_new0(struct admin_session, 1);

    if (!session || uv_poll_init(admin->daemon->loop, &session->poll, fd) < 0) {
        g_free(session);
        close_foreign(fd);
        user_refund(user, 1);
        return;
    }
    session->admin = admin;
    session->user = user;
    session->fd = fd;
    session->poll.data = session;
    session->link.data = session;
    g_queue_push_tail_link(&admin->sessions, &session->link);
    uv_poll_start(&session->poll, UV_READABLE, on_ready);
    if (!user_is_operator(user) && count_sessions(admin, user) > SESSIONS_PER_USER) {
        admin_finish(session, ADMIN_FAILED, 0,
                     "you have as many inspace commands running as one user may");
        end_session(session);
    }
}

struct admin *admin_new(struct daemon *daemon, struct prober prober)
{
    struct admin *admin = g_new(struct admin, 1);

    *admin = (struct admin){.daemon = daemon, .prober = prober, .started_ms = uv_now(daemon->loop)};
    monitor_watch(admin_tell_watchers, admin);
    return admin;
}

void admin_free(struct admin *admin)
{
    monitor_watch(NULL, NULL);
    while (!g_queue_is_empty(&admin->sessions))
        end_session(g_queue_peek_head(&admin->sessions));
    g_free(admin);
}
