/* Segments that listeners hide from the kernel, and what each is answered with. */
#include "daemon/control/message.h"
#include "daemon/control/session.h"
#include "daemon/forward/forward.h"
#include "daemon/monitor.h"
#include "daemon/net/secret.h"
#include "daemon/server/private.h"
#include "proto/server/cookie.h"

#include <netinet/tcp.h>

/* One segment, on its way to a listener. */
struct visit {
    struct approach approach;
    struct found_socket found;
    struct responder responder;
};

static bool find_listener(struct server *server, const struct segment *segment,
                          const struct arrival *arrival, struct visit *visit)
{
    bool ipv4 = endpoint_is_v4(&segment->source);

    if (segment->source.port == 0 ||
        !lookup_receiver(&server->lookup, &segment->destination, &segment->source, arrival->device,
                         &visit->found) ||
        visit->found.state != TCP_LISTEN)
        return false;

    struct listener *listener = g_hash_table_lookup(server->listeners, &visit->found.cookie);
    if (!listener || !listener_confirm(listener, &visit->found) ||
        arrival->hop_limit < listener->socket.least_hop_limit[ipv4])
        return false;

    visit->approach = (struct approach){
        .listener = listener,
        .routing = listener->socket.routing[ipv4],
        .owner = visit->found.owner,
    };
    if (endpoint_is_link_local(&segment->source) || endpoint_is_link_local(&segment->destination))
        visit->approach.routing.device = arrival->device;
    return true;
}

/* False if there is no route back. */
static bool prepare_responder(struct visit *visit, const struct segment *segment)
{
    const struct listener *listener = visit->approach.listener;
    int mtu = route_mtu(&segment->destination, &segment->source, &visit->approach.routing);

    if (mtu <= 0)
        return false;

    struct clocks clocks = secret_clocks(&segment->destination, &segment->source);
    struct responder *responder = &visit->responder;
    struct bytes options;

    options.data = g_bytes_get_data(listener->options, &options.size);
    *responder = (struct responder){
        .prefix = bytes_take(&options, listener->settings.prefix_size),
        .wants_switch = listener->settings.mode == INSPACE_MODE_HANDSHAKE,
        .keeps_frames = listener->settings.flags & REQUEST_KEEPS_FRAMES,
        .fast_open = listener->socket.fast_open_limit > 0,
        .path_mss = segment_mss(&segment->source, (unsigned)mtu),
        .isn = clocks.isn,
        .now = uv_now(listener->server->daemon->loop),
        .mac = secret_mac,
    };
    responder->suffix = options;
    responder->offer =
        inspect_offer(&listener->socket.facts, responder->path_mss, &responder->window);
    responder->offer.timestamp = clocks.timestamp_offset + (uint32_t)responder->now;
    visit->approach.timestamp = responder->offer.timestamp;
    return true;
}

static struct load measure_load(const struct visit *visit, const struct segment *segment)
{
    struct listener *listener = visit->approach.listener;
    unsigned outside_queue = visit->found.queued + listener->waiting;
    struct load load = {
        .backlog = visit->found.backlog,
        .queued = outside_queue + queue_length_at_most(&listener->queue),
        .half_open = listener->half_open,
        .can_keep_state = child_fits(listener, segment->data.size),
    };

    if (load.queued + load.half_open > load.backlog)
        load.queued = outside_queue + queue_length(&listener->queue);
    return load;
}

static bool answer_keeping_state(struct visit *visit, const struct syn_u *syn)
{
    struct listener *listener = visit->approach.listener;
    struct answer *answer = &listener->server->answer;

    if (!answer_syn_u(answer, &visit->responder, syn))
        return false;
    answer->acceptance.early = answer->acceptance.early && children_admit_early(listener);
    return child_start(&visit->approach, answer);
}

static bool answer_keeping_nothing(struct visit *visit, const struct syn_u *syn)
{
    struct server *server = visit->approach.listener->server;

    if (!cookie_answer(&server->answer, &visit->responder, syn) ||
        raw_send(server->daemon->raw, &server->answer.segment, &visit->approach.routing) != 0)
        return false;
    monitor_count(COUNTER_COOKIES_SENT, 1);
    return true;
}

static bool admit(struct visit *visit, const struct syn_u *syn)
{
    struct load load = measure_load(visit, syn->segment);

    switch (pressure_admit(&visit->approach.listener->pressure, &load, visit->responder.now)) {
    case ADMIT_WITH_STATE:
        return answer_keeping_state(visit, syn);
    case ADMIT_WITH_COOKIE:
        return answer_keeping_nothing(visit, syn);
    case ADMIT_WITH_EITHER:
        return answer_keeping_nothing(visit, syn) || answer_keeping_state(visit, syn);
    default:
        return false;
    }
}

/* §2.3.3: a forwarder's listener answers nothing itself. False for any other. */
static bool hold_for_forwarder(const struct approach *approach, const struct segment *syn)
{
    struct listener *listener = approach->listener;
    struct control_reply reply;

    if (!(listener->settings.flags & REQUEST_FORWARDS))
        return false;

    const struct entrance entrance = {listener->user, listener->socket.facts, approach->routing,
                                      child_socket(approach)};

    memset(&reply, 0, sizeof reply);
    reply.type = REPLY_HELD;
    reply.ticket = forward_hold(listener->server->daemon->forwards, &entrance, syn);
    if (!reply.ticket || !message_send_reply(listener->queue.current->fd, &reply, (struct bytes){0},
                                             (struct bytes){0}, -1))
        monitor_count(COUNTER_SYN_US_DROPPED, 1);
    return true;
}

static void on_syn_u(struct server *server, const struct syn_u *syn, const struct arrival *arrival)
{
    struct child *child = child_find(server, syn->segment);
    struct visit visit;

    if ((child && child_repeat(child, syn->segment)) ||
        !find_listener(server, syn->segment, arrival, &visit))
        return;
    monitor_count(COUNTER_SYN_US_RECEIVED, 1);
    if (hold_for_forwarder(&visit.approach, syn->segment))
        return;
    if (!prepare_responder(&visit, syn->segment) || !admit(&visit, syn))
        monitor_count(COUNTER_SYN_US_DROPPED, 1);
}

static void on_syn_o(struct server *server, const struct segment *syn,
                     const struct arrival *arrival)
{
    struct segment reset = segment_reset(syn);
    struct visit visit;

    if (find_listener(server, syn, arrival, &visit) && !hold_for_forwarder(&visit.approach, syn))
        raw_send(server->daemon->raw, &reset, &visit.approach.routing);
}

/* An echo that finds no room is dropped, and the client's kernel sends it again. */
static void on_echo(struct server *server, const struct segment *echo,
                    const struct arrival *arrival)
{
    struct visit visit;
    uint64_t serial;

    if (!find_listener(server, echo, arrival, &visit) || !prepare_responder(&visit, echo))
        return;
    if (!cookie_accept(&server->answer, &visit.responder, echo, &serial) ||
        server->spent_cookies[serial % SPENT_COOKIES] == serial) {
        monitor_count(COUNTER_COOKIES_REJECTED, 1);
        return;
    }

    struct load load = measure_load(&visit, echo);
    pressure_answered(&visit.approach.listener->pressure);
    if (load_has_room(&load) && child_start(&visit.approach, &server->answer)) {
        server->spent_cookies[serial % SPENT_COOKIES] = serial;
        monitor_count(COUNTER_COOKIES_ACCEPTED, 1);
    }
}

void server_on_segment(void *context, const struct segment *segment, const struct arrival *arrival)
{
    const struct server *server = context;
    struct syn_u syn;

    if (forward_hear_client(server->daemon->forwards, segment))
        return;
    switch (opening_classify(segment, &syn)) {
    case OPENING_SYN_U:
        on_syn_u(context, &syn, arrival);
        break;
    case OPENING_SYN_O:
        on_syn_o(context, segment, arrival);
        break;
    case OPENING_ECHO:
        on_echo(context, segment, arrival);
        break;
    case OPENING_OVERRUN:
        monitor_count(COUNTER_BAD_SEGMENTS, 1);
        break;
    case OPENING_ORDINARY:
        break;
    }
}
