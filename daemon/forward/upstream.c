#include "daemon/forward/upstream.h"

#include "daemon/control/linger.h"
#include "daemon/net/secret.h"
#include "proto/client/opening.h"

#include <errno.h>

static uint32_t timestamp_now(const struct upstream *upstream)
{
    return upstream->timestamp_offset + (uint32_t)uv_now(upstream->needs->loop);
}

static enum reason admit(struct upstream *upstream, int socket)
{
    const struct control_request *request = &upstream->call->request;
    const struct endpoint *target = &request->peer;
    enum reason reason = inspect_client(socket, &upstream->facts);

    if (reason != REASON_NONE)
        return reason;
    if (target->port == 0 || endpoint_is_unspecified(target) ||
        !endpoint_is_unspecified(&upstream->facts.local) ||
        upstream->facts.family != (endpoint_is_v4(target) ? AF_INET : AF_INET6))
        return REASON_UNSUPPORTED_SOCKET;
    upstream->routing = inspect_routing(socket, endpoint_is_v4(target));
    if (!upstream->routing.device && endpoint_is_link_local(target))
        upstream->routing.device = (int)request->scope_id;
    return config_excludes(upstream->needs->config, target) ? REASON_EXCLUDED : REASON_NONE;
}

static enum reason plan_syn(struct upstream *upstream)
{
    const struct ends *ends = &upstream->ends;
    int mtu = route_mtu(&ends->local, &ends->peer, &upstream->routing);

    if (mtu <= 0)
        return REASON_UNREACHABLE;

    struct clocks clocks = secret_clocks(&ends->local, &ends->peer);
    struct offer client = offer_read(upstream->client_syn->options, NULL);

    upstream->isn = clocks.isn;
    upstream->timestamp_offset = clocks.timestamp_offset;
    upstream->offer =
        inspect_offer(&upstream->facts, segment_mss(&ends->peer, (unsigned)mtu), &upstream->window);

    /* A.2: these two Outer options are for the target to answer, not us. */
    upstream->offer.inspace_o = client.inspace_o;
    upstream->offer.inspace_u = client.inspace_u;
    return REASON_NONE;
}

/* §2.3.1.1: a target that takes payload may reply at once. */
static enum early_segments early_segments(const struct upstream *upstream)
{
    struct syn_data syn;

    if (syn_data_decode(upstream->client_syn->data, &syn) == SYN_DATA_UPGRADED &&
        syn.payload.size > 0)
        return EARLY_REPLY;
    return upstream->transmissions > 1 ? EARLY_DUPLICATE : EARLY_NONE;
}

static bool reserve_port(struct upstream *upstream, enum early_segments early)
{
    return holder_reserve(upstream->needs->holders, &upstream->holder, &upstream->facts.local,
                          &upstream->call->request.peer, &upstream->routing, early) == 0;
}

enum reason upstream_open(struct upstream *upstream, int socket)
{
    enum reason reason = admit(upstream, socket);

    if (reason != REASON_NONE)
        return reason;
    if (!reserve_port(upstream, early_segments(upstream)) && !reserve_port(upstream, EARLY_NONE))
        return REASON_UNREACHABLE;
    upstream->ends = (struct ends){upstream->holder.local, upstream->holder.peer};
    upstream->socket = -1;
    reason = plan_syn(upstream);
    if (reason == REASON_NONE)
        raw_hold(upstream->needs->raw, RAW_CLIENT, endpoint_is_v4(&upstream->ends.peer));
    else
        holder_release(upstream->needs->holders, &upstream->holder);
    return reason;
}

static void send_to_target(const struct upstream *upstream, struct segment segment)
{
    segment.source = upstream->ends.local;
    segment.destination = upstream->ends.peer;
    if (raw_send(upstream->needs->raw, &segment, &upstream->routing) == EMSGSIZE)
        route_forget();
}

void upstream_close(struct upstream *upstream, bool completed)
{
    if (!completed && upstream->answered)
        send_to_target(upstream, segment_reset(&upstream->answer));
    close_foreign(upstream->socket);
    holder_release(upstream->needs->holders, &upstream->holder);
    raw_release(upstream->needs->raw, RAW_CLIENT, endpoint_is_v4(&upstream->ends.peer));
}

void upstream_send_syn(struct upstream *upstream)
{
    uint8_t options[SEGMENT_OPTIONS_MAX];

    upstream->transmissions++;
    upstream->offer.timestamp = timestamp_now(upstream);
    send_to_target(upstream, (struct segment){
                                 .seq = upstream->isn,
                                 .flags = SEGMENT_SYN,
                                 .window = upstream->window,
                                 .options = offer_put(&upstream->offer, options),
                                 .data = upstream->client_syn->data,
                             });
}

/* RFC 9293 §3.10.7.3 before the SYN/ACK, and RFC 5961 §3.2 after it. */
bool upstream_is_answered_by(const struct upstream *upstream, const struct segment *segment)
{
    unsigned control = segment->flags & SEGMENT_CONTROL;

    if (upstream->answered && (control & SEGMENT_RST))
        return segment->seq == upstream->answer_end;
    return (control == (SEGMENT_SYN | SEGMENT_ACK) || control == (SEGMENT_RST | SEGMENT_ACK)) &&
           segment->ack - upstream->isn - 1 <= upstream->client_syn->data.size;
}

/* The ends honour an Inner MSS or window scale (§2.3.2.1), so the sockets between them must too. */
void upstream_take_answer(struct upstream *upstream, const struct segment *syn_ack)
{
    uint8_t outer[SEGMENT_OPTIONS_MAX];
    struct syn_data asked;
    struct syn_data answered;
    bool upgraded = syn_data_decode(syn_ack->data, &answered) == SYN_DATA_UPGRADED;
    bool understood = upgraded && !upstream->offer.inspace_u &&
                      syn_data_decode(upstream->client_syn->data, &asked) == SYN_DATA_UPGRADED;
    struct offer ours = offer_read(offer_put(&upstream->offer, outer), understood ? &asked : NULL);
    struct offer theirs = offer_read(syn_ack->options, upgraded ? &answered : NULL);

    upstream->answered = true;
    upstream->answer = *syn_ack;
    upstream->answer.options = upstream->answer.data = (struct bytes){0};
    upstream->answer_end = segment_end(syn_ack);
    upstream->answer_timestamp = theirs.timestamp;
    upstream->terms = offer_agree(&ours, &theirs, &upstream->ends.peer);
    upstream->has_cookie = upgraded && opening_has_echo_cookie(&answered);
}

bool upstream_connect(struct upstream *upstream, struct bytes first)
{
    struct holders *holders = upstream->needs->holders;
    const struct repair repair = {
        .local = upstream->ends.local,
        .peer = upstream->ends.peer,
        .scope_id = (uint32_t)upstream->routing.device,
        .terms = upstream->terms,
        .timestamp = timestamp_now(upstream),
        .send_next = upstream->answer.ack + (uint32_t)first.size,
        .receive_next = upstream->answer_end,
        .send_window = upstream->answer.window,
        .receive_window = upstream->window,
        .unacknowledged = first,
        .report_ack = first.size > 0,
    };

    enum early_segments early = early_segments(upstream);

    upstream->socket = call_take_socket(upstream->call);
    if (upstream->socket < 0)
        return false;

    int error = holder_hand_off(holders, &upstream->holder, upstream->socket, &upstream->facts,
                                repair, early);

    if (error == EBUSY)
        user_cut_off(upstream->call->user);
    return error == 0;
}

void upstream_acknowledge(struct upstream *upstream, struct bytes first)
{
    uint8_t options[SEGMENT_OPTIONS_MAX];
    const struct offer clocks = {
        .timestamps = upstream->terms.timestamps,
        .timestamp = timestamp_now(upstream),
        .timestamp_echo = upstream->answer_timestamp,
    };

    send_to_target(upstream,
                   (struct segment){
                       .seq = upstream->answer.ack,
                       .ack = upstream->answer_end,
                       .flags = SEGMENT_ACK,
                       .window = (uint16_t)(upstream->window >> upstream->terms.receive_scale),
                       .options = offer_put(&clocks, options),
                       .data = first,
                   });
}
