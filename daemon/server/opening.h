/* Segments that listeners hide from the kernel, and what each is answered with. */
#pragma once

#include "daemon/server/forwarder.h"
#include "daemon/server/offer.h"

enum {
    SPENT_COOKIES = 1 << 15,
};

/* Starts zeroed, but for the first four fields and what the next two ask for. */
struct openings {
    uv_loop_t *loop;
    struct listeners *listeners;
    struct children *children;
    struct forwarder_hook forwarder;
    struct offers offers;
    struct held_segments held;

    struct answer answer;                  /* to the segment in hand */
    uint64_t spent_cookies[SPENT_COOKIES]; /* so that a stray copy of an echo opens nothing */
};

void openings_receive(struct openings *openings, const struct segment *segment,
                      const struct arrival *arrival);
