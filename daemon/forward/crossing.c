/* The steps of a crossing, and its connection with the client. */
#include "daemon/forward/crossing.h"

#include "daemon/net/secret.h"
#include "proto/server/answer.h"

enum {
    ECHO_MAX = 16384,
};

static void send_to_client(const struct crossing *crossing, const struct segment *segment)
{
    raw_send(crossing->forwards->daemon->raw, segment, &crossing->entrance.routing);
}

void crossing_repeat(struct crossing *crossing)
{
    if (crossing->phase == CROSSING_AWAITS_TARGET)
        onward_send_syn(crossing);
    else if (crossing->phase == CROSSING_AWAITS_CLIENT)
        send_to_client(crossing, &crossing->syn_ack.segment);
}

/* False if there is no route back. */
static bool prepare_responder(const struct crossing *crossing, struct responder *out)
{
    const struct crossing_ends *ends = &crossing->ends;
    int mtu = route_mtu(&ends->local, &ends->peer, &crossing->entrance.routing);
    struct clocks clocks = secret_clocks(&ends->local, &ends->peer);

    if (mtu <= 0)
        return false;
    *out =
        (struct responder){.path_mss = segment_mss(&ends->peer, (unsigned)mtu), .isn = clocks.isn};
    out->offer = inspect_offer(&crossing->entrance.facts, out->path_mss, &out->window);
    out->offer.timestamp =
        clocks.timestamp_offset + (uint32_t)uv_now(crossing->forwards->daemon->loop);
    return true;
}

/*
 * The kernel reports the client's ACK only if that covers data. So where the SYN/ACK has none, an
 * octet stands in for its SYN: that is before the stream's start, and no client can deliver it.
 */
static bool connect_client(struct crossing *crossing, const struct acceptance *acceptance,
                           uint32_t timestamp)
{
    static const uint8_t stand_in[1];
    const struct entrance *entrance = &crossing->entrance;
    const struct repair repair = {
        .local = acceptance->local,
        .peer = acceptance->peer,
        .scope_id = (uint32_t)entrance->routing.device,
        .port = REPAIR_PORT_BOUND,
        .terms = acceptance->terms,
        .timestamp = timestamp,
        .send_next = acceptance->send_next,
        .receive_next = acceptance->receive_next,
        .send_window = acceptance->send_window,
        .receive_window = acceptance->receive_window,
        .unacknowledged = acceptance->unacknowledged.size > 0
                              ? acceptance->unacknowledged
                              : (struct bytes){stand_in, sizeof stand_in},
        .report_ack = true,
    };

    return repair_connect(entrance->socket, &entrance->facts, &repair) == 0 &&
           crossing_watch(crossing, entrance->socket);
}

/* §2.3.3: the data is never deferred, so it goes back in one segment or not at all. */
static enum reason pass_answer_back(struct crossing *crossing, const struct segment *syn_ack)
{
    static struct answer answer;
    size_t acknowledged = syn_ack->ack - crossing->onward.isn - 1;
    struct responder responder;
    struct syn_u syn;

    opening_classify(&crossing->syn.segment, &syn);
    if (!prepare_responder(crossing, &responder))
        return REASON_UNREACHABLE;
    if (!answer_with_data(&answer, &responder, &syn, syn_ack->data, acknowledged))
        return REASON_OPTIONS_TOO_BIG;
    if (!crossing_keep(crossing, &crossing->syn_ack, &answer.segment))
        return REASON_DAEMON_FULL;

    /* A target that has taken payload may reply at once (§2.3.1.1), and a holder would drop that.
     */
    bool may_reply = syn.data.payload.size > 0 && acknowledged > 0 && !crossing->onward.has_cookie;

    if ((may_reply && !onward_connect(crossing, (struct bytes){0})) ||
        !connect_client(crossing, &answer.acceptance, responder.offer.timestamp))
        return REASON_HAND_OFF_FAILED;
    send_to_client(crossing, &crossing->syn_ack.segment);
    return REASON_NONE;
}

void crossing_on_answer(struct crossing *crossing, const struct segment *segment)
{
    if (!onward_is_answered_by(crossing, segment))
        return;
    if (segment->flags & SEGMENT_RST) {
        struct segment reset = segment_reset(&crossing->syn.segment);

        if (crossing->phase == CROSSING_AWAITS_TARGET)
            send_to_client(crossing, &reset);
        crossing_end(crossing, REASON_REFUSED);
        return;
    }
    if (crossing->phase != CROSSING_AWAITS_TARGET) {
        crossing_repeat(crossing);
        return;
    }
    onward_take_answer(crossing, segment);
    crossing->phase = CROSSING_AWAITS_CLIENT;

    enum reason reason = pass_answer_back(crossing, segment);

    if (reason != REASON_NONE)
        crossing_end(crossing, reason);
}

/* §2.5: the cookie has to be on the segment that completes the handshake, and nothing may follow.
 */
static bool pass_echo_on(struct crossing *crossing)
{
    static uint8_t buffer[ECHO_MAX];
    size_t room = size_min(sizeof buffer, crossing->onward.terms.mss - SEGMENT_OPTIONS_MAX);
    ssize_t size = recv(crossing->entrance.socket, buffer, room, MSG_DONTWAIT);
    struct bytes echo = {buffer, size > 0 ? (size_t)size : 0};

    if (size <= 0 || !onward_connect(crossing, echo) ||
        !crossing_watch(crossing, crossing->onward.socket))
        return false;
    onward_acknowledge(crossing, echo);
    crossing->phase = CROSSING_AWAITS_ECHO_ACK;
    return true;
}

void crossing_on_ack(struct crossing *crossing)
{
    const struct bytes nothing = {0};

    if (!repair_take_ack(crossing->watched)) {
        crossing_end(crossing, REASON_REFUSED);
    } else if (crossing->phase == CROSSING_AWAITS_ECHO_ACK) {
        crossing_end(crossing, REASON_NONE);
    } else if (crossing->onward.has_cookie) {
        if (!pass_echo_on(crossing))
            crossing_end(crossing, REASON_HAND_OFF_FAILED);
    } else if (crossing->onward.socket >= 0 || onward_connect(crossing, nothing)) {
        onward_acknowledge(crossing, nothing);
        crossing_end(crossing, REASON_NONE);
    } else {
        crossing_end(crossing, REASON_HAND_OFF_FAILED);
    }
}
