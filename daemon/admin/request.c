#include "daemon/admin/request.h"

#include "daemon/admin/peers.h"
#include "daemon/base/monitor.h"
#include "daemon/whitelist/edit.h"

#include <unistd.h>

enum {
    LIST_BATCH = ADMIN_BODY_MAX / sizeof(struct admin_entry),
    WATCH_BATCH = ADMIN_BODY_MAX / sizeof(struct watched_handshake),
    UNSENT_MAX = 512,
};

static void succeed(struct admin_session *session)
{
    admin_finish(session, ADMIN_OK, 0, NULL);
}

static void fail(struct admin_session *session, const char *message)
{
    admin_finish(session, ADMIN_FAILED, 0, message);
}

static void add_counter(GArray *counters, enum admin_group group, const char *name,
                        const char *text, int64_t value)
{
    struct admin_counter counter = {.value = value, .group = group};

    g_strlcpy(counter.name, name, sizeof counter.name);
    g_strlcpy(counter.text, text, sizeof counter.text);
    g_array_append_val(counters, counter);
}

static void add_reasons(GArray *counters, enum admin_group group, const int64_t *by_reason)
{
    for (int reason = REASON_NONE + 1; reason < REASON_COUNT; reason++) {
        if (by_reason[reason] != 0)
            add_counter(counters, group, reason_name(reason), reason_text(reason),
                        by_reason[reason]);
    }
}

static void status(struct admin_session *session, const struct admin_message *request G_GNUC_UNUSED)
{
    const struct admin *admin = session->admin;
    const struct tallies *tallies = monitor_tallies();
    g_autoptr(GArray) counters = g_array_new(FALSE, FALSE, sizeof(struct admin_counter));
    struct admin_summary summary = {
        .version = INSPACE_VERSION,
        .pid = (uint32_t)getpid(),
        .uptime = (uint32_t)((uv_now(admin->loop) - admin->started_ms) / 1000),
        .enabled = admin->config->enabled,
        .exclusions = admin->config->excluded ? admin->config->excluded->len : 0,
    };

    whitelist_summarise(admin->whitelist, &summary);
#define X(id, name, text)                                                                          \
    add_counter(counters, ADMIN_GROUP_COUNTERS, name, text, tallies->counters[COUNTER_##id]);
    COUNTERS(X)
#undef X
    add_reasons(counters, ADMIN_GROUP_FALLBACKS, tallies->fallbacks);
    add_reasons(counters, ADMIN_GROUP_FAILURES, tallies->failures);
    add_reasons(counters, ADMIN_GROUP_REFUSALS, tallies->refusals);
    admin_reply(session, ADMIN_SUMMARY, &summary, 1);
    admin_reply(session, ADMIN_SELF_TEST, &admin->self_test, 1);
    admin_describe_identity(session);
    admin_reply(session, ADMIN_COUNTERS, counters->data, counters->len);
    succeed(session);
}

static void list_more(struct admin_session *session)
{
    static struct admin_entry entries[LIST_BATCH];
    size_t count = LIST_BATCH;

    if (!whitelist_walk(session->admin->whitelist, &session->list_slot, entries, &count)) {
        admin_when_writable(session, NULL);
        succeed(session);
    } else if (count > 0) {
        admin_reply(session, ADMIN_ENTRIES, entries, count);
    }
}

static void list(struct admin_session *session, const struct admin_message *request G_GNUC_UNUSED)
{
    session->list_slot = 0;
    admin_when_writable(session, list_more);
}

static void show(struct admin_session *session, const struct admin_message *request)
{
    struct admin_entry entry;

    if (whitelist_describe(session->admin->whitelist, &request->server.endpoint, &entry))
        admin_reply(session, ADMIN_ENTRIES, &entry, 1);
    succeed(session);
}

static bool are_valid(const struct admin_entry *changes, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (changes[i].server.port == 0 || changes[i].state > HINT_UNSAFE ||
            changes[i].pinned > (changes[i].state != HINT_NONE))
            return false;
    }
    return true;
}

static GArray *staged(struct admin_session *session)
{
    if (!session->staged)
        session->staged = g_array_new(FALSE, FALSE, sizeof(struct admin_entry));
    return session->staged;
}

static void stage(struct admin_session *session, const struct admin_message *request)
{
    uint32_t capacity = session->admin->config->whitelist_size;

    if (!are_valid(request->entries, request->count)) {
        fail(session, "an entry is malformed");
    } else if (staged(session)->len + request->count > MAX(capacity, LIST_BATCH)) {
        g_autofree char *message = g_strdup_printf(
            "there are more entries than whitelist-size, which is %u; nothing was changed",
            capacity);

        fail(session, message);
    } else {
        g_array_append_vals(staged(session), request->entries, (guint)request->count);
        succeed(session);
    }
}

static void edited(void *context, uint32_t changed, const char *error)
{
    struct admin_session *session = context;

    session->edit = NULL;
    admin_finish(session, error ? ADMIN_FAILED : ADMIN_OK, changed, error);
}

static void commit(struct admin_session *session, const struct admin_message *request G_GNUC_UNUSED)
{
    session->edit = whitelist_apply(session->admin->whitelist, staged(session), edited, session);
    session->staged = NULL;
}

static void flush(struct admin_session *session, const struct admin_message *request)
{
    session->edit = whitelist_flush(session->admin->whitelist,
                                    request->header.type == ADMIN_FLUSH_ALL, edited, session);
}

static void send_unsent(struct admin_session *session)
{
    guint count = MIN(session->unsent->len, WATCH_BATCH);

    admin_reply(session, ADMIN_WATCHED, session->unsent->data, count);
    g_array_remove_range(session->unsent, 0, count);
    if (session->unsent->len > 0)
        return;
    if (session->lost > 0)
        admin_reply(session, ADMIN_LOST, &session->lost, 1);
    session->lost = 0;
    admin_when_writable(session, NULL);
}

/* Once one is lost, so are all until the watcher has caught up and been told. */
void admin_tell_watchers(void *context, const struct watched_handshake *handshake)
{
    const struct admin *admin = context;

    for (const GList *link = admin->watchers.head; link; link = link->next) {
        struct admin_session *session = link->data;

        if (session->user->uid != handshake->report.uid && !user_is_operator(session->user))
            continue;
        if (session->unsent->len < UNSENT_MAX && session->lost == 0)
            g_array_append_vals(session->unsent, handshake, 1);
        else
            session->lost++;
        admin_when_writable(session, send_unsent);
    }
}

static void watch(struct admin_session *session, const struct admin_message *request G_GNUC_UNUSED)
{
    session->unsent = g_array_new(FALSE, FALSE, sizeof(struct watched_handshake));
    g_queue_push_tail(&session->admin->watchers, session);
    send_unsent(session);
}

static void probe_stepped(void *context, const struct probe_step *step)
{
    admin_reply(context, ADMIN_STEP, step, 1);
}

static void probe_done(void *context, const struct probe_result *result,
                       const struct probe_encryption *encryption)
{
    struct admin_session *session = context;

    session->probe = NULL;
    if (encryption)
        admin_reply(session, ADMIN_ENCRYPTION, encryption, 1);
    admin_reply(session, ADMIN_RESULT, result, 1);
    succeed(session);
}

static void probe(struct admin_session *session, const struct admin_message *request)
{
    const struct config *config = session->admin->config;
    const struct prober *prober = &session->admin->prober;
    const struct admin_server *server = &request->server;
    const struct probe_request asked = {session->user, server->endpoint, server->scope_id,
                                        session->admin->identity, config->post_quantum};

    session->observer = (struct probe_observer){probe_stepped, probe_done, session};
    if (!config->enabled)
        probe_done(session, &(struct probe_result){.reason = REASON_HOST_OFF}, NULL);
    else if (config_excludes(config, &server->endpoint))
        probe_done(session, &(struct probe_result){.reason = REASON_EXCLUDED}, NULL);
    else
        session->probe = prober->start(prober->context, &asked, &session->observer);
}

void admin_answer(struct admin_session *session, const struct admin_message *request)
{
    static const struct {
        void (*answer)(struct admin_session *session, const struct admin_message *request);
        bool edits;
    } requests[] = {
        [ADMIN_STATUS] = {status, false},
        [ADMIN_LIST] = {list, false},
        [ADMIN_SHOW] = {show, false},
        [ADMIN_STAGE] = {stage, true},
        [ADMIN_COMMIT] = {commit, true},
        [ADMIN_FLUSH] = {flush, true},
        [ADMIN_FLUSH_ALL] = {flush, true},
        [ADMIN_WATCH] = {watch, false},
        [ADMIN_PROBE] = {probe, false},
        [ADMIN_KEY] = {admin_show_key, false},
        [ADMIN_PEERS] = {admin_list_peers, false},
        [ADMIN_ADD_PEER] = {admin_edit_peers, true},
        [ADMIN_REMOVE_PEER] = {admin_edit_peers, true},
    };
    uint32_t type = request->header.type;

    if (type >= G_N_ELEMENTS(requests) || !requests[type].answer)
        fail(session, "that is not a request");
    else if (requests[type].edits && !user_is_operator(session->user))
        admin_finish(session, ADMIN_DENIED, 0,
                     "only root and the daemon's user may edit the whitelist or the peers");
    else
        requests[type].answer(session, request);
}

void admin_abandon(struct admin_session *session)
{
    admin_abandon_peers(session);
    if (session->edit)
        edit_disown(session->edit);
    if (session->probe)
        session->admin->prober.cancel(session->probe);
    if (session->staged)
        g_array_unref(session->staged);
    if (session->unsent) {
        g_array_unref(session->unsent);
        g_queue_remove(&session->admin->watchers, session);
    }
}
