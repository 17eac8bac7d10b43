#include "daemon/admin/peers.h"

#include "common/peer_file.h"

/* The worker thread has all but `session` to itself, since the disk may be slow. */
struct peer_job {
    uv_work_t work;
    struct admin_session *session; /* NULL once it has ended */
    char *path;
    struct admin_peer request;
    struct peer *added;
    unsigned changed;
    GError *error;
};

/* Ends the request if there is no host key, even now. */
static struct identity *need_identity(struct admin_session *session)
{
    g_autoptr(GError) error = NULL;

    if (identity_load(session->admin->identity, &error))
        return session->admin->identity;
    admin_finish(session, ADMIN_FAILED, 0, error->message);
    return NULL;
}

static void count_peers(struct trust *trust, struct admin_identity *out)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(GHashTable) names = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    const struct peer_list *list = trust_peers(trust, &error);

    if (!list) {
        g_strlcpy(out->peers_error, error->message, sizeof out->peers_error);
        return;
    }
    for (guint i = 0; i < list->peers->len; i++)
        g_hash_table_add(names,
                         g_ascii_strdown(((const struct peer *)list->peers->pdata[i])->name, -1));
    out->peers = g_hash_table_size(names);
    out->peer_keys = g_hash_table_size(list->by_key);
}

void admin_describe_identity(struct admin_session *session)
{
    struct identity *identity = session->admin->identity;
    struct admin_identity out = {.kem_policy = session->admin->config->post_quantum};
    g_autoptr(GError) error = NULL;

    if (identity_load(identity, &error)) {
        memcpy(out.key, identity->host_key.public_key, sizeof out.key);
        out.has_kem = identity->primitives->kem_generate != NULL;
        count_peers(identity->trust, &out);
    } else {
        g_strlcpy(out.key_error, error->message, sizeof out.key_error);
    }
    admin_reply(session, ADMIN_IDENTITY, &out, 1);
}

void admin_show_key(struct admin_session *session,
                    const struct admin_message *request G_GNUC_UNUSED)
{
    const struct identity *identity = need_identity(session);

    if (!identity)
        return;
    admin_reply(session, ADMIN_PUBLIC_KEY, identity->host_key.public_key, 1);
    admin_finish(session, ADMIN_OK, 0, NULL);
}

static void send_lines(struct admin_session *session)
{
    GString *lines = session->peer_lines;
    size_t size = MIN(lines->len, ADMIN_BODY_MAX);

    if (size > 0) {
        admin_reply(session, ADMIN_PEER_LINES, lines->str, size);
        g_string_erase(lines, 0, (gssize)size);
        return;
    }
    g_string_free(g_steal_pointer(&session->peer_lines), TRUE);
    admin_when_writable(session, NULL);
    admin_finish(session, ADMIN_OK, 0, NULL);
}

void admin_list_peers(struct admin_session *session,
                      const struct admin_message *request G_GNUC_UNUSED)
{
    const struct identity *identity = need_identity(session);
    g_autoptr(GError) error = NULL;

    if (!identity)
        return;

    const struct peer_list *list = trust_peers(identity->trust, &error);

    if (!list) {
        g_prefix_error(&error, "no peer is trusted until the list is mended: ");
        admin_finish(session, ADMIN_FAILED, 0, error->message);
        return;
    }
    session->peer_lines = g_string_new(NULL);
    for (guint i = 0; i < list->peers->len; i++) {
        const struct peer *peer = list->peers->pdata[i];
        g_autofree char *line = peer_format(peer);

        if (peer_list_find(list, peer->key) == peer)
            g_string_append_printf(session->peer_lines, "%s\n", line);
    }
    admin_when_writable(session, send_lines);
}

static void edit(uv_work_t *work)
{
    struct peer_job *job = work->data;
    const struct admin_peer *request = &job->request;

    peer_file_edit(
        job->path,
        &(struct peer_edit){job->added, request->name, request->has_key ? request->key : NULL},
        &job->changed, &job->error);
}

static void edited(uv_work_t *work, int status G_GNUC_UNUSED)
{
    struct peer_job *job = work->data;

    if (job->session) {
        job->session->peer_job = NULL;
        admin_finish(job->session, job->error ? ADMIN_FAILED : ADMIN_OK, job->changed,
                     job->error ? job->error->message : NULL);
    }
    g_clear_pointer(&job->added, peer_free);
    g_clear_error(&job->error);
    g_free(job->path);
    g_free(job);
}

static struct peer *peer_to_add(const struct identity *identity, const struct admin_peer *request,
                                GError **error)
{
    if (memcmp(request->key, identity->host_key.public_key, DH_SIZE) != 0)
        return peer_new(request->name, request->key, *request->from ? request->from : NULL,
                        request->nat, error);
    g_set_error(error, CRYPTO_ERROR, 0,
                "that is this host's own key, which is already trusted as " PEER_NAME_SELF
                "; use what 'inspace key' prints on the peer");
    return NULL;
}

void admin_edit_peers(struct admin_session *session, const struct admin_message *request)
{
    const struct identity *identity = need_identity(session);

    if (!identity)
        return;

    struct peer_job *job = g_new(struct peer_job, 1);

    *job = (struct peer_job){
        .work.data = job,
        .session = session,
        .path = peer_file_path(identity->directory),
        .request = request->peer,
    };
    session->peer_job = job;
    if (request->header.type == ADMIN_ADD_PEER)
        job->added = peer_to_add(identity, &job->request, &job->error);
    if (job->error)
        edited(&job->work, 0);
    else
        uv_queue_work(session->admin->loop, &job->work, edit, edited);
}

void admin_abandon_peers(struct admin_session *session)
{
    if (session->peer_job)
        session->peer_job->session = NULL;
    if (session->peer_lines)
        g_string_free(session->peer_lines, TRUE);
}
