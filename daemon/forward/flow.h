/* A flow is one handshake on its way through. This bounds their number, size and age. */
#pragma once

#include "daemon/forward/upstream.h"
#include "daemon/server/forwarder.h"

struct flows {
    struct upstream_needs needs;
    GHashTable *by_ticket;
    GTree *by_ends; /* both pairs of ends. A tree, because clients choose the keys */
    GQueue by_age;
    size_t size; /* of the segments that are kept */
    uint32_t last_ticket;

    int epoll;
    uv_poll_t poll;
    uv_timer_t expiry;
};

/* A segment that owns its options and data. */
struct kept_segment {
    struct segment segment;
    uint8_t *storage;
};

enum flow_phase {
    FLOW_HELD,
    FLOW_AWAITS_TARGET,
    FLOW_AWAITS_CLIENT,
    FLOW_AWAITS_ECHO_ACK, /* §2.5: the target has no socket until it has the cookie back */
};

struct flow {
    struct flows *flows;
    enum flow_phase phase;
    uint32_t ticket;
    uint64_t deadline;
    GList link;
    int watched; /* a socket, or -1 */

    struct ends ends;
    struct downstream downstream;
    struct kept_segment syn;
    struct kept_segment syn_ack;
    struct upstream upstream; /* its call is NULL while the flow is held */
};

/* NULL at a limit. Either way it owns the downstream socket. */
struct flow *flow_open(struct flows *flows, const struct downstream *downstream,
                       const struct segment *syn);

/* The flow that has this segment's ends, on either side, or NULL. */
struct flow *flow_find(const struct flows *flows, const struct segment *segment);

/* False if there is no room for a copy. */
bool flow_keep(struct flow *flow, struct kept_segment *kept, const struct segment *segment);

/* Has the epoll report the flow when `socket` has an acknowledgement to report, or is reset. */
bool flow_watch(struct flow *flow, int socket);

/* Frees it. REASON_NONE gives the connections to the forwarder, and any other resets them. */
void flow_end(struct flow *flow, enum reason reason);
