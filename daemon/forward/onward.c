/* A crossing's connection to the target, on the socket that the forwarder supplied. */
#include "daemon/client/clients.h"
#include "daemon/control/linger.h"
#include "daemon/forward/crossing.h"
#include "daemon/net/secret.h"
#include "proto/client/opening.h"

#include <errno.h>

static struct daemon *daemon_of(const struct crossing *crossing)
{
    return crossing->forwards->daemon;
}

static uint32_t timestamp_now(const struct crossing *crossing)
{
    return crossing->onward.timestamp_offset + (uint32_t)uv_now(daemon_of(crossing)->loop);
}

static enum reason screen(struct crossing *crossing, int socket)
{
    struct onward *onward = &crossing->onward;
    const struct control_request *request = &crossing->call->request;
    const struct endpoint *target = &request->peer;
    enum reason reason = inspect_client(socket, &onward->facts);

    if (reason != REASON_NONE)
        return reason;
    if (target->port == 0 || endpoint_is_unspecified(target) ||
        !endpoint_is_unspecified(&onward->facts.local) ||
        onward->facts.family != (endpoint_is_v4(target) ? AF_INET : AF_INET6))
        return REASON_UNSUPPORTED_SOCKET;
    onward->routing = inspect_routing(socket, endpoint_is_v4(target));
    if (!onward->routing.device && endpoint_is_link_local(target))
        onward->routing.device = (int)request->scope_id;
    return config_excludes(&daemon_of(crossing)->config, target) ? REASON_EXCLUDED : REASON_NONE;
}

static enum reason plan_syn(struct crossing *crossing)
{
    struct onward *onward = &crossing->onward;
    const struct crossing_ends *ends = &onward->ends;
    int mtu = route_mtu(&ends->local, &ends->peer, &onward->routing);

    if (g_tree_lookup(crossing->forwards->by_ends, ends))
        return REASON_NO_RESOURCES;
    if (mtu <= 0)
        return REASON_UNREACHABLE;

    struct clocks clocks = secret_clocks(&ends->local, &ends->peer);
    struct offer client = offer_read(crossing->syn.segment.options, NULL);

    onward->isn = clocks.isn;
    onward->timestamp_offset = clocks.timestamp_offset;
    onward->offer =
        inspect_offer(&onward->facts, segment_mss(&ends->peer, (unsigned)mtu), &onward->window);

    /* A.2: these two Outer options are for the target to answer, not us. */
    onward->offer.inspace_o = client.inspace_o;
    onward->offer.inspace_u = client.inspace_u;
    return REASON_NONE;
}

/* §2.3.1.1: a target that takes payload may reply at once. */
static enum early_segments early_segments(const struct crossing *crossing)
{
    struct syn_data syn;

    if (syn_data_decode(crossing->syn.segment.data, &syn) == SYN_DATA_UPGRADED &&
        syn.payload.size > 0)
        return EARLY_REPLY;
    return crossing->onward.transmissions > 1 ? EARLY_DUPLICATE : EARLY_NONE;
}

static bool reserve_port(struct crossing *crossing, enum early_segments early)
{
    struct onward *onward = &crossing->onward;

    return holder_reserve(daemon_of(crossing)->clients->holders, &onward->holder,
                          &onward->facts.local, &crossing->call->request.peer, &onward->routing,
                          early) == 0;
}

enum reason onward_open(struct crossing *crossing, int socket)
{
    struct onward *onward = &crossing->onward;
    struct daemon *daemon = daemon_of(crossing);
    enum reason reason = screen(crossing, socket);

    if (reason != REASON_NONE)
        return reason;
    if (!reserve_port(crossing, early_segments(crossing)) && !reserve_port(crossing, EARLY_NONE))
        return REASON_UNREACHABLE;
    onward->ends = (struct crossing_ends){onward->holder.local, onward->holder.peer};
    onward->socket = -1;
    reason = plan_syn(crossing);
    if (reason == REASON_NONE)
        raw_hold(daemon->raw, RAW_CLIENT, endpoint_is_v4(&onward->ends.peer));
    else
        holder_release(daemon->clients->holders, &onward->holder);
    return reason;
}

static void send_to_target(const struct crossing *crossing, struct segment segment)
{
    segment.source = crossing->onward.ends.local;
    segment.destination = crossing->onward.ends.peer;
    if (raw_send(daemon_of(crossing)->raw, &segment, &crossing->onward.routing) == EMSGSIZE)
        route_forget();
}

void onward_close(struct crossing *crossing, bool completed)
{
    struct onward *onward = &crossing->onward;
    struct daemon *daemon = daemon_of(crossing);

    if (!completed && crossing->phase != CROSSING_AWAITS_TARGET)
        send_to_target(crossing, segment_reset(&onward->answer));
    close_foreign(onward->socket);
    holder_release(daemon->clients->holders, &onward->holder);
    raw_release(daemon->raw, RAW_CLIENT, endpoint_is_v4(&onward->ends.peer));
}

void onward_send_syn(struct crossing *crossing)
{
    struct onward *onward = &crossing->onward;
    uint8_t options[SEGMENT_OPTIONS_MAX];

    onward->transmissions++;
    onward->offer.timestamp = timestamp_now(crossing);
    send_to_target(crossing, (struct segment){
                                 .seq = onward->isn,
                                 .flags = SEGMENT_SYN,
                                 .window = onward->window,
                                 .options = offer_put(&onward->offer, options),
                                 .data = crossing->syn.segment.data,
                             });
}

/* RFC 9293 §3.10.7.3 before the SYN/ACK, and RFC 5961 §3.2 after it. */
bool onward_is_answered_by(const struct crossing *crossing, const struct segment *segment)
{
    const struct onward *onward = &crossing->onward;
    unsigned control = segment->flags & SEGMENT_CONTROL;

    if (crossing->phase != CROSSING_AWAITS_TARGET && (control & SEGMENT_RST))
        return segment->seq == onward->answer_end;
    return (control == (SEGMENT_SYN | SEGMENT_ACK) || control == (SEGMENT_RST | SEGMENT_ACK)) &&
           segment->ack - onward->isn - 1 <= crossing->syn.segment.data.size;
}

/* The ends honour an Inner MSS or window scale (§2.3.2.1), so the sockets between them must too. */
void onward_take_answer(struct crossing *crossing, const struct segment *syn_ack)
{
    struct onward *onward = &crossing->onward;
    uint8_t outer[SEGMENT_OPTIONS_MAX];
    struct syn_data asked;
    struct syn_data answered;
    bool upgraded = syn_data_decode(syn_ack->data, &answered) == SYN_DATA_UPGRADED;
    bool understood = upgraded && !onward->offer.inspace_u &&
                      syn_data_decode(crossing->syn.segment.data, &asked) == SYN_DATA_UPGRADED;
    struct offer ours = offer_read(offer_put(&onward->offer, outer), understood ? &asked : NULL);
    struct offer theirs = offer_read(syn_ack->options, upgraded ? &answered : NULL);

    onward->answer = *syn_ack;
    onward->answer.options = onward->answer.data = (struct bytes){0};
    onward->answer_end = segment_end(syn_ack);
    onward->answer_timestamp = theirs.timestamp;
    onward->terms = offer_agree(&ours, &theirs, &onward->ends.peer);
    onward->has_cookie = upgraded && opening_has_echo_cookie(&answered);
}

bool onward_connect(struct crossing *crossing, struct bytes first)
{
    struct onward *onward = &crossing->onward;
    struct holders *holders = daemon_of(crossing)->clients->holders;
    const struct repair repair = {
        .local = onward->ends.local,
        .peer = onward->ends.peer,
        .scope_id = (uint32_t)onward->routing.device,
        .terms = onward->terms,
        .timestamp = timestamp_now(crossing),
        .send_next = onward->answer.ack + (uint32_t)first.size,
        .receive_next = onward->answer_end,
        .send_window = onward->answer.window,
        .receive_window = onward->window,
        .unacknowledged = first,
        .report_ack = first.size > 0,
    };

    enum early_segments early = early_segments(crossing);

    onward->socket = call_take_socket(crossing->call);
    if (onward->socket < 0)
        return false;

    int error =
        holder_hand_off(holders, &onward->holder, onward->socket, &onward->facts, repair, early);

    if (error == EBUSY)
        user_cut_off(crossing->call->user);
    return error == 0;
}

void onward_acknowledge(struct crossing *crossing, struct bytes first)
{
    const struct onward *onward = &crossing->onward;
    uint8_t options[SEGMENT_OPTIONS_MAX];
    const struct offer clocks = {
        .timestamps = onward->terms.timestamps,
        .timestamp = timestamp_now(crossing),
        .timestamp_echo = onward->answer_timestamp,
    };

    send_to_target(crossing,
                   (struct segment){
                       .seq = onward->answer.ack,
                       .ack = onward->answer_end,
                       .flags = SEGMENT_ACK,
                       .window = (uint16_t)(onward->window >> onward->terms.receive_scale),
                       .options = offer_put(&clocks, options),
                       .data = first,
                   });
}
