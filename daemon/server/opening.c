#include "daemon/server/opening.h"

#include "daemon/base/monitor.h"
#include "daemon/control/message.h"
#include "daemon/net/secret.h"
#include "proto/server/cookie.h"

#include <netinet/tcp.h>

/* One segment, on its way to a listener. */
struct incoming {
    struct openings *openings;
    struct ingress ingress;
    struct found_socket found;
    struct responder responder;
};

static bool find_listener(struct openings *openings, const struct segment *segment,
                          const struct arrival *arrival, struct incoming *incoming)
{
    bool ipv4 = endpoint_is_v4(&segment->source);

    if (segment->source.port == 0 ||
        !lookup_receiver(&openings->listeners->lookup, &segment->destination, &segment->source,
                         arrival->device, &incoming->found) ||
        incoming->found.state != TCP_LISTEN)
        return false;

    struct listener *listener =
        g_hash_table_lookup(openings->listeners->by_cookie, &incoming->found.cookie);
    if (!listener || !listener_confirm(listener, &incoming->found) ||
        arrival->hop_limit < listener->socket.least_hop_limit[ipv4])
        return false;

    incoming->openings = openings;
    incoming->ingress = (struct ingress){
        .listener = listener,
        .routing = listener->socket.routing[ipv4],
        .owner = incoming->found.owner,
    };
    if (endpoint_is_link_local(&segment->source) || endpoint_is_link_local(&segment->destination))
        incoming->ingress.routing.device = arrival->device;
    return true;
}

/* False if there is no route back. */
static bool prepare_responder(struct incoming *incoming, const struct segment *segment)
{
    const struct listener *listener = incoming->ingress.listener;
    int mtu = route_mtu(&segment->destination, &segment->source, &incoming->ingress.routing);

    if (mtu <= 0)
        return false;

    struct clocks clocks = secret_clocks(&segment->destination, &segment->source);
    struct responder *responder = &incoming->responder;
    struct bytes options;

    options.data = g_bytes_get_data(listener->options, &options.size);
    *responder = (struct responder){
        .prefix = bytes_take(&options, listener->settings.prefix_size),
        .wants_switch = listener->settings.mode == INSPACE_MODE_HANDSHAKE,
        .keeps_frames = listener->settings.flags & REQUEST_KEEPS_FRAMES,
        .fast_open = listener->socket.fast_open_limit > 0,
        .path_mss = segment_mss(&segment->source, (unsigned)mtu),
        .isn = clocks.isn,
        .now = uv_now(incoming->openings->loop),
        .mac = secret_mac,
    };
    responder->suffix = options;
    responder->offer =
        inspect_offer(&listener->socket.facts, responder->path_mss, &responder->window);
    responder->offer.timestamp = clocks.timestamp_offset + (uint32_t)responder->now;
    incoming->ingress.timestamp = responder->offer.timestamp;
    return true;
}

static struct load measure_load(const struct incoming *incoming, const struct segment *segment)
{
    struct listener *listener = incoming->ingress.listener;
    unsigned outside_queue = incoming->found.queued + listener->waiting;
    struct load load = {
        .backlog = incoming->found.backlog,
        .queued = outside_queue + queue_length_at_most(&listener->queue),
        .half_open = listener->half_open,
        .can_keep_state = child_fits(incoming->openings->children, listener, segment->data.size),
    };

    if (load.queued + load.half_open > load.backlog)
        load.queued = outside_queue + queue_length(&listener->queue);
    return load;
}

static bool answer_keeping_state(struct incoming *incoming, const struct syn_u *syn)
{
    struct listener *listener = incoming->ingress.listener;
    struct answer *answer = &incoming->openings->answer;

    if (!answer_syn_u(answer, &incoming->responder, syn))
        return false;
    answer->acceptance.early = answer->acceptance.early && children_admit_early(listener);
    return child_start(incoming->openings->children, &incoming->ingress, answer);
}

static bool answer_keeping_nothing(struct incoming *incoming, const struct syn_u *syn)
{
    struct openings *openings = incoming->openings;

    if (!cookie_answer(&openings->answer, &incoming->responder, syn) ||
        raw_send(openings->listeners->raw, &openings->answer.segment, &incoming->ingress.routing) !=
            0)
        return false;
    monitor_count(COUNTER_COOKIES_SENT, 1);
    return true;
}

static bool admit(struct incoming *incoming, const struct syn_u *syn)
{
    struct load load = measure_load(incoming, syn->segment);

    switch (pressure_admit(&incoming->ingress.listener->pressure, &load, incoming->responder.now)) {
    case ADMIT_WITH_STATE:
        return answer_keeping_state(incoming, syn);
    case ADMIT_WITH_COOKIE:
        return answer_keeping_nothing(incoming, syn);
    case ADMIT_WITH_EITHER:
        return answer_keeping_nothing(incoming, syn) || answer_keeping_state(incoming, syn);
    default:
        return false;
    }
}

/* §2.3.3: a forwarder's listener answers nothing itself. False for any other. */
static bool hold_for_forwarder(const struct incoming *incoming, const struct segment *syn)
{
    const struct forwarder_hook *forwarder = &incoming->openings->forwarder;
    const struct ingress *ingress = &incoming->ingress;
    struct listener *listener = ingress->listener;
    struct control_reply reply;

    if (!(listener->settings.flags & REQUEST_FORWARDS))
        return false;

    const struct downstream downstream = {listener->user, listener->socket.facts, ingress->routing,
                                          child_socket(ingress)};

    memset(&reply, 0, sizeof reply);
    reply.type = REPLY_HELD;
    reply.ticket = forwarder->hold(forwarder->context, &downstream, syn);
    if (!reply.ticket || !message_send_reply(listener->queue.current->fd, &reply, (struct bytes){0},
                                             (struct bytes){0}, -1))
        monitor_count(COUNTER_SYN_US_DROPPED, 1);
    return true;
}

static void on_syn_u(struct openings *openings, const struct syn_u *syn,
                     const struct arrival *arrival)
{
    struct child *child = child_find(openings->children, syn->segment);
    struct incoming incoming;

    if ((child && child_repeat(child, syn->segment)) ||
        !find_listener(openings, syn->segment, arrival, &incoming))
        return;
    monitor_count(COUNTER_SYN_US_RECEIVED, 1);
    if (hold_for_forwarder(&incoming, syn->segment))
        return;
    if (!prepare_responder(&incoming, syn->segment) || !admit(&incoming, syn))
        monitor_count(COUNTER_SYN_US_DROPPED, 1);
}

static void on_syn_o(struct openings *openings, const struct segment *syn,
                     const struct arrival *arrival)
{
    struct segment reset = segment_reset(syn);
    struct incoming incoming;

    if (find_listener(openings, syn, arrival, &incoming) && !hold_for_forwarder(&incoming, syn))
        raw_send(openings->listeners->raw, &reset, &incoming.ingress.routing);
}

/* An echo that finds no room is dropped, and the client's kernel sends it again. */
static void on_echo(struct openings *openings, const struct segment *echo,
                    const struct arrival *arrival)
{
    struct incoming incoming;
    uint64_t serial;

    if (!find_listener(openings, echo, arrival, &incoming) || !prepare_responder(&incoming, echo))
        return;
    if (!cookie_accept(&openings->answer, &incoming.responder, echo, &serial) ||
        openings->spent_cookies[serial % SPENT_COOKIES] == serial) {
        monitor_count(COUNTER_COOKIES_REJECTED, 1);
        return;
    }

    struct load load = measure_load(&incoming, echo);
    pressure_answered(&incoming.ingress.listener->pressure);
    if (load_has_room(&load) &&
        child_start(openings->children, &incoming.ingress, &openings->answer)) {
        openings->spent_cookies[serial % SPENT_COOKIES] = serial;
        monitor_count(COUNTER_COOKIES_ACCEPTED, 1);
    }
}

void openings_receive(struct openings *openings, const struct segment *segment,
                      const struct arrival *arrival)
{
    struct syn_u syn;

    switch (opening_classify(segment, &syn)) {
    case OPENING_SYN_U:
        on_syn_u(openings, &syn, arrival);
        break;
    case OPENING_SYN_O:
        on_syn_o(openings, segment, arrival);
        break;
    case OPENING_ECHO:
        on_echo(openings, segment, arrival);
        break;
    case OPENING_OVERRUN:
        monitor_count(COUNTER_BAD_SEGMENTS, 1);
        break;
    case OPENING_ORDINARY:
        break;
    }
}
