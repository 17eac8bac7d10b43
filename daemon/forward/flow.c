#include "daemon/forward/flow.h"

#include "daemon/base/monitor.h"
#include "daemon/control/linger.h"

#include <sys/epoll.h>
#include <unistd.h>

enum {
    LIFETIME_MS = 8000,
    KEPT_SIZE_MAX = 8 << 20,
    FLOW_COST = 2, /* descriptors: the client's socket, and a holder or the target's socket */
};

struct flow *flow_find(const struct flows *flows, const struct segment *segment)
{
    const struct ends ends = {segment->destination, segment->source};

    return g_tree_lookup(flows->by_ends, &ends);
}

static size_t kept_size(const struct kept_segment *kept)
{
    return kept->segment.options.size + kept->segment.data.size;
}

bool flow_keep(struct flow *flow, struct kept_segment *kept, const struct segment *segment)
{
    size_t size = segment->options.size + segment->data.size;

    if (flow->flows->size + size > KEPT_SIZE_MAX || !(kept->storage = g_try_malloc(size + 1)))
        return false;
    bytes_put(bytes_put(kept->storage, segment->options), segment->data);
    kept->segment = *segment;
    kept->segment.options.data = kept->storage;
    kept->segment.data.data = kept->storage + segment->options.size;
    flow->flows->size += size;
    return true;
}

bool flow_watch(struct flow *flow, int socket)
{
    struct epoll_event errors_only = {.data.ptr = flow};
    int epoll = flow->flows->epoll;

    if (flow->watched >= 0)
        epoll_ctl(epoll, EPOLL_CTL_DEL, flow->watched, NULL);
    flow->watched = socket;
    return socket < 0 || epoll_ctl(epoll, EPOLL_CTL_ADD, socket, &errors_only) == 0;
}

static void answer_call(struct flow *flow, enum reason reason)
{
    struct control_reply reply;

    memset(&reply, 0, sizeof reply);
    reply.type = reason == REASON_NONE ? REPLY_FORWARDED : REPLY_FAILED;
    reply.reason = reason;
    g_tree_remove(flow->flows->by_ends, &flow->upstream.ends);
    upstream_close(&flow->upstream, reason == REASON_NONE);
    if (call_reply(flow->upstream.call, &reply, (struct bytes){0}, (struct bytes){0},
                   reason == REASON_NONE ? flow->downstream.socket : -1) &&
        reason == REASON_NONE) {
        monitor_count(COUNTER_FORWARDED, 1);
        close_foreign(g_steal_fd(&flow->downstream.socket));
    }
    call_end(flow->upstream.call);
}

void flow_end(struct flow *flow, enum reason reason)
{
    struct flows *flows = flow->flows;

    flow_watch(flow, -1);
    if (flow->upstream.call)
        answer_call(flow, reason);

    /* A client that thinks itself connected is reset by the kernel when it next speaks. */
    if (flow->downstream.socket >= 0) {
        repair_abandon(flow->downstream.socket, &flow->downstream.facts);
        close(flow->downstream.socket);
    }
    g_tree_remove(flows->by_ends, &flow->ends);
    g_hash_table_remove(flows->by_ticket, GUINT_TO_POINTER(flow->ticket));
    g_queue_unlink(&flows->by_age, &flow->link);
    user_refund(flow->downstream.user, FLOW_COST);
    flows->size -= kept_size(&flow->syn) + kept_size(&flow->syn_ack);
    g_free(flow->syn.storage);
    g_free(flow->syn_ack.storage);
    g_free(flow);
}

static void expire(uv_timer_t *timer)
{
    struct flows *flows = timer->data;
    uint64_t now = uv_now(timer->loop);
    struct flow *oldest;

    while ((oldest = g_queue_peek_head(&flows->by_age)) && oldest->deadline <= now)
        flow_end(oldest, REASON_TIMED_OUT);
    if (oldest)
        uv_timer_start(timer, expire, oldest->deadline - now, 0);
}

static struct flow *flow_new(struct flows *flows, const struct downstream *downstream,
                             const struct segment *syn)
{
    struct flow *flow = g_new(struct flow, 1);

    flows->last_ticket = flows->last_ticket % UINT32_MAX + 1;
    *flow = (struct flow){
        .flows = flows,
        .ticket = flows->last_ticket,
        .deadline = uv_now(flows->needs.loop) + LIFETIME_MS,
        .link.data = flow,
        .watched = -1,
        .ends = {syn->destination, syn->source},
        .downstream = *downstream,
    };
    flow->downstream.facts.unshared = true;
    g_tree_insert(flows->by_ends, &flow->ends, flow);
    g_hash_table_insert(flows->by_ticket, GUINT_TO_POINTER(flow->ticket), flow);
    g_queue_push_tail_link(&flows->by_age, &flow->link);
    if (!uv_is_active((uv_handle_t *)&flows->expiry))
        uv_timer_start(&flows->expiry, expire, LIFETIME_MS, 0);
    return flow;
}

struct flow *flow_open(struct flows *flows, const struct downstream *downstream,
                       const struct segment *syn)
{
    if (downstream->socket < 0)
        return NULL;
    if (flows->by_age.length >= flows->needs.config->half_open || flow_find(flows, syn) ||
        !user_charge(downstream->user, FLOW_COST)) {
        close(downstream->socket);
        return NULL;
    }

    struct flow *flow = flow_new(flows, downstream, syn);

    if (flow_keep(flow, &flow->syn, syn))
        return flow;
    flow_end(flow, REASON_DAEMON_FULL);
    return NULL;
}
