#include "daemon/forward/forward.h"

#include "daemon/base/handle.h"
#include "daemon/control/linger.h"
#include "daemon/forward/steps.h"

#include <errno.h>
#include <sys/epoll.h>
#include <unistd.h>

static int compare_ends(gconstpointer a, gconstpointer b)
{
    return memcmp(a, b, sizeof(struct ends));
}

uint32_t forward_hold(void *flows, const struct downstream *downstream, const struct segment *syn)
{
    const struct flow *flow = flow_open(flows, downstream, syn);

    return flow ? flow->ticket : 0;
}

static void on_abandoned(void *owner)
{
    flow_end(owner, REASON_REFUSED);
}

static enum reason open_upstream(struct flow *flow, struct call *call)
{
    struct upstream *upstream = &flow->upstream;

    *upstream = (struct upstream){
        .needs = &flow->flows->needs, .call = call, .client_syn = &flow->syn.segment};

    enum reason reason = upstream_open(upstream, call->peeked);
    if (reason != REASON_NONE || !g_tree_lookup(flow->flows->by_ends, &upstream->ends))
        return reason;
    upstream_close(upstream, false);
    return REASON_NO_RESOURCES;
}

void forward_begin(struct flows *flows, struct call *call)
{
    static const struct call_events events = {.abandoned = on_abandoned};
    struct flow *flow =
        g_hash_table_lookup(flows->by_ticket, GUINT_TO_POINTER(call->request.ticket));

    if (!flow || flow->downstream.user != call->user || flow->upstream.call) {
        call_decline(call, REASON_TIMED_OUT);
        return;
    }

    enum reason reason = open_upstream(flow, call);

    if (reason != REASON_NONE) {
        call_decline(g_steal_pointer(&flow->upstream.call), reason);
        flow_end(flow, reason);
        return;
    }
    g_tree_insert(flows->by_ends, &flow->upstream.ends, flow);
    call_keep_open(call, &events, flow);
    flow->phase = FLOW_AWAITS_TARGET;
    upstream_send_syn(&flow->upstream);
}

bool forward_hear_client(struct flows *flows, const struct segment *segment)
{
    struct flow *flow = segment->flags & SEGMENT_SYN ? flow_find(flows, segment) : NULL;

    if (!flow || !endpoint_equal(&segment->source, &flow->ends.peer))
        return false;
    if (segment_end(segment) == segment_end(&flow->syn.segment)) {
        flow_repeat(flow);
        return true;
    }
    flow_end(flow, REASON_REFUSED);
    return false;
}

void forward_hear_target(struct flows *flows, const struct segment *segment, int device)
{
    struct flow *flow = flow_find(flows, segment);

    if (!flow || !endpoint_equal(&segment->destination, &flow->upstream.ends.local) ||
        (flow->upstream.routing.device && device != flow->upstream.routing.device))
        return;
    flow_on_answer(flow, segment);
}

/* One at a time, as each may free a flow. */
static void on_events(uv_poll_t *poll, int status, int events)
{
    struct flows *flows = poll->data;
    struct epoll_event event;

    (void)status;
    (void)events;
    if (epoll_wait(flows->epoll, &event, 1, 0) == 1)
        flow_on_ack(event.data.ptr);
}

struct flows *flows_new(uv_loop_t *loop, const struct config *config, struct raw *raw,
                        struct holders *holders, GError **error)
{
    g_autofree struct flows *flows = g_new0(struct flows, 1);

    flows->epoll = epoll_create1(EPOLL_CLOEXEC);

    int cause = flows->epoll < 0 ? errno : -uv_poll_init(loop, &flows->poll, flows->epoll);

    if (cause != 0) {
        g_set_error(error, G_FILE_ERROR, G_FILE_ERROR_FAILED, "cannot wait for events: %s",
                    g_strerror(cause));
        close_foreign(flows->epoll);
        return NULL;
    }
    flows->needs = (struct upstream_needs){loop, config, raw, holders};
    flows->by_ticket = g_hash_table_new(NULL, NULL);
    flows->by_ends = g_tree_new(compare_ends);
    uv_timer_init(loop, &flows->expiry);
    flows->poll.data = flows->expiry.data = flows;
    uv_poll_start(&flows->poll, UV_READABLE, on_events);
    return g_steal_pointer(&flows);
}

static void close_poll(uv_handle_t *expiry)
{
    struct flows *flows = expiry->data;

    uv_close((uv_handle_t *)&flows->poll, handle_free_data);
    close(flows->epoll);
}

void flows_free(struct flows *flows)
{
    while (flows->by_age.head)
        flow_end(flows->by_age.head->data, REASON_NO_DAEMON);
    g_hash_table_destroy(flows->by_ticket);
    g_tree_destroy(flows->by_ends);
    uv_poll_stop(&flows->poll);
    uv_close((uv_handle_t *)&flows->expiry, close_poll);
}
