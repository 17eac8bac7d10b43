#include "daemon/forward/steps.h"

#include "daemon/net/secret.h"
#include "proto/server/answer.h"

enum {
    ECHO_MAX = 16384,
};

static void send_to_client(const struct flow *flow, const struct segment *segment)
{
    raw_send(flow->flows->needs.raw, segment, &flow->downstream.routing);
}

void flow_repeat(struct flow *flow)
{
    if (flow->phase == FLOW_AWAITS_TARGET)
        upstream_send_syn(&flow->upstream);
    else if (flow->phase == FLOW_AWAITS_CLIENT)
        send_to_client(flow, &flow->syn_ack.segment);
}

/* False if there is no route back. */
static bool prepare_responder(const struct flow *flow, struct responder *out)
{
    const struct ends *ends = &flow->ends;
    int mtu = route_mtu(&ends->local, &ends->peer, &flow->downstream.routing);
    struct clocks clocks = secret_clocks(&ends->local, &ends->peer);

    if (mtu <= 0)
        return false;
    *out =
        (struct responder){.path_mss = segment_mss(&ends->peer, (unsigned)mtu), .isn = clocks.isn};
    out->offer = inspect_offer(&flow->downstream.facts, out->path_mss, &out->window);
    out->offer.timestamp = clocks.timestamp_offset + (uint32_t)uv_now(flow->flows->needs.loop);
    return true;
}

/*
 * The kernel reports the client's ACK only if that covers data. So where the SYN/ACK has none, an
 * octet takes its SYN's place: that is before the stream's start, and no client can deliver it.
 */
static bool connect_client(struct flow *flow, const struct acceptance *acceptance,
                           uint32_t timestamp)
{
    static const uint8_t filler[1];
    const struct downstream *downstream = &flow->downstream;
    const struct repair repair = {
        .local = acceptance->local,
        .peer = acceptance->peer,
        .scope_id = (uint32_t)downstream->routing.device,
        .port = REPAIR_PORT_BOUND,
        .terms = acceptance->terms,
        .timestamp = timestamp,
        .send_next = acceptance->send_next,
        .receive_next = acceptance->receive_next,
        .send_window = acceptance->send_window,
        .receive_window = acceptance->receive_window,
        .unacknowledged = acceptance->unacknowledged.size > 0
                              ? acceptance->unacknowledged
                              : (struct bytes){filler, sizeof filler},
        .report_ack = true,
    };

    return repair_connect(downstream->socket, &downstream->facts, &repair) == 0 &&
           flow_watch(flow, downstream->socket);
}

/* §2.3.3: the data is never deferred, so it goes back in one segment or not at all. */
static enum reason pass_answer_back(struct flow *flow, const struct segment *syn_ack)
{
    static struct answer answer;
    size_t acknowledged = syn_ack->ack - flow->upstream.isn - 1;
    struct responder responder;
    struct syn_u syn;

    opening_classify(&flow->syn.segment, &syn);
    if (!prepare_responder(flow, &responder))
        return REASON_UNREACHABLE;
    if (!answer_with_data(&answer, &responder, &syn, syn_ack->data, acknowledged))
        return REASON_OPTIONS_TOO_BIG;
    if (!flow_keep(flow, &flow->syn_ack, &answer.segment))
        return REASON_DAEMON_FULL;

    /* A target that has taken payload may reply at once (§2.3.1.1), and a holder would drop that.
     */
    bool may_reply = syn.data.payload.size > 0 && acknowledged > 0 && !flow->upstream.has_cookie;

    if ((may_reply && !upstream_connect(&flow->upstream, (struct bytes){0})) ||
        !connect_client(flow, &answer.acceptance, responder.offer.timestamp))
        return REASON_HAND_OFF_FAILED;
    send_to_client(flow, &flow->syn_ack.segment);
    return REASON_NONE;
}

void flow_on_answer(struct flow *flow, const struct segment *segment)
{
    if (!upstream_is_answered_by(&flow->upstream, segment))
        return;
    if (segment->flags & SEGMENT_RST) {
        struct segment reset = segment_reset(&flow->syn.segment);

        if (flow->phase == FLOW_AWAITS_TARGET)
            send_to_client(flow, &reset);
        flow_end(flow, REASON_REFUSED);
        return;
    }
    if (flow->phase != FLOW_AWAITS_TARGET) {
        flow_repeat(flow);
        return;
    }
    upstream_take_answer(&flow->upstream, segment);
    flow->phase = FLOW_AWAITS_CLIENT;

    enum reason reason = pass_answer_back(flow, segment);

    if (reason != REASON_NONE)
        flow_end(flow, reason);
}

/* §2.5: the cookie has to be on the segment that completes the handshake, and nothing may follow.
 */
static bool pass_echo_on(struct flow *flow)
{
    static uint8_t buffer[ECHO_MAX];
    size_t room = size_min(sizeof buffer, flow->upstream.terms.mss - SEGMENT_OPTIONS_MAX);
    ssize_t size = recv(flow->downstream.socket, buffer, room, MSG_DONTWAIT);
    struct bytes echo = {buffer, size > 0 ? (size_t)size : 0};

    if (size <= 0 || !upstream_connect(&flow->upstream, echo) ||
        !flow_watch(flow, flow->upstream.socket))
        return false;
    upstream_acknowledge(&flow->upstream, echo);
    flow->phase = FLOW_AWAITS_ECHO_ACK;
    return true;
}

void flow_on_ack(struct flow *flow)
{
    const struct bytes nothing = {0};

    if (!repair_take_ack(flow->watched)) {
        flow_end(flow, REASON_REFUSED);
    } else if (flow->phase == FLOW_AWAITS_ECHO_ACK) {
        flow_end(flow, REASON_NONE);
    } else if (flow->upstream.has_cookie) {
        if (!pass_echo_on(flow))
            flow_end(flow, REASON_HAND_OFF_FAILED);
    } else if (flow->upstream.socket >= 0 || upstream_connect(&flow->upstream, nothing)) {
        upstream_acknowledge(&flow->upstream, nothing);
        flow_end(flow, REASON_NONE);
    } else {
        flow_end(flow, REASON_HAND_OFF_FAILED);
    }
}
