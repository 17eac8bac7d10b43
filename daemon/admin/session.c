#include "daemon/admin/session.h"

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

void admin_when_writable(struct admin_session *session, void (*writer)(struct admin_session *))
{
    if (writer != session->when_writable)
        uv_poll_start(&session->poll, UV_READABLE | (writer ? UV_WRITABLE : 0), session->on_ready);
    session->when_writable = writer;
}
