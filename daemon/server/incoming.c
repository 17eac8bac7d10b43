#include "daemon/server/incoming.h"

#include "daemon/net/secret.h"

#include <netinet/tcp.h>

enum {
    LEAST_MTU = 1280,
};

static struct routing routing_for(const struct listener *listener, const struct segment *segment,
                                  const struct arrival *arrival)
{
    struct routing routing = listener->socket.routing[endpoint_is_v4(&segment->source)];

    if (endpoint_is_link_local(&segment->source) || endpoint_is_link_local(&segment->destination))
        routing.device = arrival->device;
    if (arrival->mark && !routing.mark && inspect_sysctl("ipv4/tcp_fwmark_accept", 0, 0))
        routing.mark = arrival->mark;
    return routing;
}

bool incoming_find(struct incoming *incoming, struct listeners *listeners,
                   const struct segment *segment, const struct arrival *arrival)
{
    if (segment->source.port == 0 ||
        !lookup_receiver(&listeners->lookup, &segment->destination, &segment->source,
                         arrival->device, &incoming->found) ||
        incoming->found.state != TCP_LISTEN)
        return false;

    struct listener *listener = g_hash_table_lookup(listeners->by_cookie, &incoming->found.cookie);
    if (!listener || !listener_confirm(listener, &incoming->found) ||
        arrival->hop_limit < listener->socket.least_hop_limit[endpoint_is_v4(&segment->source)])
        return false;

    incoming->ingress = (struct ingress){
        .listener = listener,
        .routing = routing_for(listener, segment, arrival),
        .owner = incoming->found.owner,
    };
    return true;
}

static void prepare(struct incoming *incoming, const struct segment *segment, unsigned mtu,
                    uint64_t now)
{
    const struct listener *listener = incoming->ingress.listener;
    struct clocks clocks = secret_clocks(&segment->destination, &segment->source);
    struct responder *responder = &incoming->responder;
    struct bytes options;

    options.data = g_bytes_get_data(listener->options, &options.size);
    *responder = (struct responder){
        .prefix = bytes_take(&options, listener->settings.prefix_size),
        .wants_switch = listener->settings.mode == INSPACE_MODE_HANDSHAKE,
        .keeps_frames = listener->settings.flags & REQUEST_KEEPS_FRAMES,
        .fast_open = listener->socket.fast_open_limit > 0,
        .path_mss = segment_mss(&segment->source, mtu),
        .isn = clocks.isn,
        .now = now,
        .mac = secret_mac,
    };
    responder->suffix = options;
    responder->offer =
        inspect_offer(&listener->socket.facts, responder->path_mss, &responder->window);
    responder->offer.timestamp = clocks.timestamp_offset + (uint32_t)now;
    incoming->ingress.timestamp = responder->offer.timestamp;
}

bool incoming_prepare(struct incoming *incoming, const struct segment *segment, uint64_t now)
{
    int mtu = route_mtu(&segment->destination, &segment->source, &incoming->ingress.routing);

    if (mtu > 0)
        prepare(incoming, segment, (unsigned)mtu, now);
    return mtu > 0;
}

void incoming_prepare_briefly(struct incoming *incoming, const struct segment *segment,
                              uint64_t now)
{
    prepare(incoming, segment, LEAST_MTU, now);
}

struct load incoming_load(const struct incoming *incoming, const struct children *children,
                          const struct segment *segment)
{
    struct listener *listener = incoming->ingress.listener;
    unsigned outside_queue = incoming->found.queued + listener->waiting;
    struct load load = {
        .backlog = incoming->found.backlog,
        .queued = outside_queue + queue_length_at_most(&listener->queue),
        .half_open = listener->half_open,
        .can_keep_state = child_fits(children, listener, segment->data.size),
    };

    if (load.queued + load.half_open > load.backlog)
        load.queued = outside_queue + queue_length(&listener->queue);
    return load;
}

bool incoming_reply(const struct incoming *incoming, const struct segment *reply)
{
    const struct ingress *ingress = &incoming->ingress;

    return raw_send(ingress->listener->listeners->raw, reply, &ingress->routing) == 0;
}
