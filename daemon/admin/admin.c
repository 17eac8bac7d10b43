#include "daemon/admin/admin.h"

#include "daemon/admin/request.h"
#include "daemon/base/handle.h"
#include "daemon/base/monitor.h"
#include "daemon/control/linger.h"

#include <errno.h>

/* Unless it is an operator. A list or a watch takes a share of every turn of the loop. */
enum {
    SESSIONS_PER_USER = 16
};

static void end_session(struct admin_session *session)
{
    admin_abandon(session);
    g_queue_unlink(&session->admin->sessions, &session->link);
    uv_close((uv_handle_t *)&session->poll, handle_free_data);
    close_foreign(session->fd);
    user_refund(session->user, 1);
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

    if (!session || uv_poll_init(admin->loop, &session->poll, fd) < 0) {
        g_free(session);
        close_foreign(fd);
        user_refund(user, 1);
        return;
    }
    session->admin = admin;
    session->user = user;
    session->fd = fd;
    session->on_ready = on_ready;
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

struct admin *admin_new(uv_loop_t *loop, const struct config *config, struct whitelist *whitelist,
                        struct identity *identity, struct prober prober)
{
    struct admin *admin = g_new(struct admin, 1);

    *admin = (struct admin){
        .loop = loop,
        .config = config,
        .whitelist = whitelist,
        .identity = identity,
        .prober = prober,
        .started_ms = uv_now(loop),
    };
    monitor_watch(admin_tell_watchers, admin);
    return admin;
}

void admin_note_self_test(struct admin *admin, const struct admin_self_test *verdict)
{
    admin->self_test = *verdict;
}

void admin_free(struct admin *admin)
{
    monitor_watch(NULL, NULL);
    while (!g_queue_is_empty(&admin->sessions))
        end_session(g_queue_peek_head(&admin->sessions));
    g_free(admin);
}
