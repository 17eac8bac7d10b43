/* Finds crossings, and bounds their number, size and age. */
#include "daemon/control/linger.h"
#include "daemon/forward/crossing.h"
#include "daemon/monitor.h"

#include <errno.h>
#include <sys/epoll.h>
#include <unistd.h>

enum {
    LIFETIME_MS = 8000,
    KEPT_SIZE_MAX = 8 << 20,
    CROSSING_COST = 2, /* descriptors: the client's socket, and a holder or the target's socket */
};

static int compare_ends(gconstpointer a, gconstpointer b)
{
    return memcmp(a, b, sizeof(struct crossing_ends));
}

static struct crossing *find(const struct forwards *forwards, const struct segment *segment)
{
    const struct crossing_ends ends = {segment->destination, segment->source};

    return g_tree_lookup(forwards->by_ends, &ends);
}

static size_t kept_size(const struct kept_segment *kept)
{
    return kept->segment.options.size + kept->segment.data.size;
}

bool crossing_keep(struct crossing *crossing, struct kept_segment *kept,
                   const struct segment *segment)
{
    size_t size = segment->options.size + segment->data.size;

    if (crossing->forwards->size + size > KEPT_SIZE_MAX ||
        !(kept->storage = g_try_malloc(size + 1)))
        return false;
    bytes_put(bytes_put(kept->storage, segment->options), segment->data);
    kept->segment = *segment;
    kept->segment.options.data = kept->storage;
    kept->segment.data.data = kept->storage + segment->options.size;
    crossing->forwards->size += size;
    return true;
}

bool crossing_watch(struct crossing *crossing, int socket)
{
    struct epoll_event errors_only = {.data.ptr = crossing};
    int epoll = crossing->forwards->epoll;

    if (crossing->watched >= 0)
        epoll_ctl(epoll, EPOLL_CTL_DEL, crossing->watched, NULL);
    crossing->watched = socket;
    return socket < 0 || epoll_ctl(epoll, EPOLL_CTL_ADD, socket, &errors_only) == 0;
}

static void answer_call(struct crossing *crossing, enum reason reason)
{
    struct control_reply reply;

    memset(&reply, 0, sizeof reply);
    reply.type = reason == REASON_NONE ? REPLY_FORWARDED : REPLY_FAILED;
    reply.reason = reason;
    g_tree_remove(crossing->forwards->by_ends, &crossing->onward.ends);
    onward_close(crossing, reason == REASON_NONE);
    if (call_reply(crossing->call, &reply, (struct bytes){0}, (struct bytes){0},
                   reason == REASON_NONE ? crossing->entrance.socket : -1) &&
        reason == REASON_NONE) {
        monitor_count(COUNTER_FORWARDED, 1);
        close_foreign(g_steal_fd(&crossing->entrance.socket));
    }
    call_end(crossing->call);
}

void crossing_end(struct crossing *crossing, enum reason reason)
{
    struct forwards *forwards = crossing->forwards;

    crossing_watch(crossing, -1);
    if (crossing->call)
        answer_call(crossing, reason);

    /* A client that thinks itself connected is reset by the kernel when it next speaks. */
    if (crossing->entrance.socket >= 0) {
        repair_abandon(crossing->entrance.socket, &crossing->entrance.facts);
        close(crossing->entrance.socket);
    }
    g_tree_remove(forwards->by_ends, &crossing->ends);
    g_hash_table_remove(forwards->by_ticket, GUINT_TO_POINTER(crossing->ticket));
    g_queue_unlink(&forwards->by_age, &crossing->link);
    user_refund(crossing->entrance.user, CROSSING_COST);
    forwards->size -= kept_size(&crossing->syn) + kept_size(&crossing->syn_ack);
    g_free(crossing->syn.storage);
    g_free(crossing->syn_ack.storage);
    g_free(crossing);
}

static void expire(uv_timer_t *timer)
{
    struct forwards *forwards = timer->data;
    uint64_t now = uv_now(timer->loop);
    struct crossing *oldest;

    while ((oldest = g_queue_peek_head(&forwards->by_age)) && oldest->deadline <= now)
        crossing_end(oldest, REASON_TIMED_OUT);
    if (oldest)
        uv_timer_start(timer, expire, oldest->deadline - now, 0);
}

static struct crossing *crossing_new(struct forwards *forwards, const struct entrance *entrance,
                                     const struct segment *syn)
{
    struct crossing *crossing = g_new(struct crossing, 1);

    forwards->last_ticket = forwards->last_ticket % UINT32_MAX + 1;
    *crossing = (struct crossing){
        .forwards = forwards,
        .ticket = forwards->last_ticket,
        .deadline = uv_now(forwards->daemon->loop) + LIFETIME_MS,
        .link.data = crossing,
        .watched = -1,
        .ends = {syn->destination, syn->source},
        .entrance = *entrance,
    };
    crossing->entrance.facts.unshared = true;
    g_tree_insert(forwards->by_ends, &crossing->ends, crossing);
    g_hash_table_insert(forwards->by_ticket, GUINT_TO_POINTER(crossing->ticket), crossing);
    g_queue_push_tail_link(&forwards->by_age, &crossing->link);
    if (!uv_is_active((uv_handle_t *)&forwards->expiry))
        uv_timer_start(&forwards->expiry, expire, LIFETIME_MS, 0);
    return crossing;
}

uint32_t forward_hold(struct forwards *forwards, const struct entrance *entrance,
                      const struct segment *syn)
{
    if (entrance->socket < 0)
        return 0;
    if (forwards->by_age.length >= forwards->daemon->config.half_open || find(forwards, syn) ||
        !user_charge(entrance->user, CROSSING_COST)) {
        close(entrance->socket);
        return 0;
    }

    struct crossing *crossing = crossing_new(forwards, entrance, syn);

    if (crossing_keep(crossing, &crossing->syn, syn))
        return crossing->ticket;
    crossing_end(crossing, REASON_DAEMON_FULL);
    return 0;
}

static void ignore_port(void *owner, uint32_t within_ms)
{
    (void)owner;
    (void)within_ms;
}

static void ignore_payload(void *owner, struct bytes payload)
{
    (void)owner;
    (void)payload;
}

static void on_abandoned(void *owner)
{
    crossing_end(owner, REASON_REFUSED);
}

void forward_begin(struct call *call)
{
    static const struct call_events events = {ignore_port, ignore_payload, on_abandoned};
    struct forwards *forwards = call->daemon->forwards;
    struct crossing *crossing =
        g_hash_table_lookup(forwards->by_ticket, GUINT_TO_POINTER(call->request.ticket));

    if (!crossing || crossing->entrance.user != call->user || crossing->call) {
        call_decline(call, REASON_TIMED_OUT);
        return;
    }
    crossing->call = call;

    enum reason reason = onward_open(crossing, call->peeked);

    if (reason != REASON_NONE) {
        call_decline(g_steal_pointer(&crossing->call), reason);
        crossing_end(crossing, reason);
        return;
    }
    g_tree_insert(forwards->by_ends, &crossing->onward.ends, crossing);
    call_keep_open(call, &events, crossing);
    crossing->phase = CROSSING_AWAITS_TARGET;
    onward_send_syn(crossing);
}

bool forward_hear_client(struct forwards *forwards, const struct segment *segment)
{
    struct crossing *crossing = segment->flags & SEGMENT_SYN ? find(forwards, segment) : NULL;

    if (!crossing || !endpoint_equal(&segment->source, &crossing->ends.peer))
        return false;
    if (segment_end(segment) == segment_end(&crossing->syn.segment)) {
        crossing_repeat(crossing);
        return true;
    }
    crossing_end(crossing, REASON_REFUSED);
    return false;
}

void forward_hear_target(struct forwards *forwards, const struct segment *segment, int device)
{
    struct crossing *crossing = find(forwards, segment);

    if (!crossing || !endpoint_equal(&segment->destination, &crossing->onward.ends.local) ||
        (crossing->onward.routing.device && device != crossing->onward.routing.device))
        return;
    crossing_on_answer(crossing, segment);
}

/* One at a time, as each may free a crossing. */
static void on_events(uv_poll_t *poll, int status, int events)
{
    struct forwards *forwards = poll->data;
    struct epoll_event event;

    (void)status;
    (void)events;
    if (epoll_wait(forwards->epoll, &event, 1, 0) == 1)
        crossing_on_ack(event.data.ptr);
}

struct forwards *forwards_new(struct daemon *daemon, GError **error)
{
    g_autofree struct forwards *forwards = g_new0(struct forwards, 1);

    forwards->epoll = epoll_create1(EPOLL_CLOEXEC);

    int cause =
        forwards->epoll < 0 ? errno : -uv_poll_init(daemon->loop, &forwards->poll, forwards->epoll);

    if (cause != 0) {
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_FAILED, "cannot wait for events: %s",
                    g_strerror(cause));
        close_foreign(forwards->epoll);
        return NULL;
    }
    forwards->daemon = daemon;
    forwards->by_ticket = g_hash_table_new(NULL, NULL);
    forwards->by_ends = g_tree_new(compare_ends);
    uv_timer_init(daemon->loop, &forwards->expiry);
    forwards->poll.data = forwards->expiry.data = forwards;
    uv_poll_start(&forwards->poll, UV_READABLE, on_events);
    return g_steal_pointer(&forwards);
}

static void close_poll(uv_handle_t *expiry)
{
    struct forwards *forwards = expiry->data;

    uv_close((uv_handle_t *)&forwards->poll, daemon_free_handle_data);
    close(forwards->epoll);
}

void forwards_free(struct forwards *forwards)
{
    while (forwards->by_age.head)
        crossing_end(forwards->by_age.head->data, REASON_NO_DAEMON);
    g_hash_table_destroy(forwards->by_ticket);
    g_tree_destroy(forwards->by_ends);
    uv_poll_stop(&forwards->poll);
    uv_close((uv_handle_t *)&forwards->expiry, close_poll);
}
