/* One segment, on its way to a listener. */
#pragma once

#include "daemon/server/child.h"

struct incoming {
    struct ingress ingress;
    struct found_socket found;
    struct responder responder;
};

/* False unless the kernel would give it to a listener that is served, or that has a gate up. */
bool incoming_find(struct incoming *incoming, struct listeners *listeners,
                   const struct segment *segment, const struct arrival *arrival);

/* Fills in the responder. False if there is no route back. */
bool incoming_prepare(struct incoming *incoming, const struct segment *segment, uint64_t now);

/* Likewise without a look at the route, for an answer that begins no connection. */
void incoming_prepare_briefly(struct incoming *incoming, const struct segment *segment,
                              uint64_t now);

struct load incoming_load(const struct incoming *incoming, const struct children *children,
                          const struct segment *segment);

/* False if it was not sent. */
bool incoming_reply(const struct incoming *incoming, const struct segment *reply);
