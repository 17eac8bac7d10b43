/*
 * Segments that a listener cannot take just now, kept for a moment. Their clients would send them
 * again, but later each time, and all together.
 */
#pragma once

#include "daemon/server/incoming.h"

/* Starts zeroed, but for the first three fields. */
struct held_segments {
    uv_loop_t *loop;
    struct listeners *listeners;
    struct raw_handler release; /* has each once, when its listener is served and has room */

    GQueue all;
    uv_timer_t *timer; /* while there are any */
    bool releasing;
};

/* It is dropped if too many are held, or if it has been held before. */
void held_add(struct held_segments *held, const struct incoming *incoming,
              const struct segment *segment, const struct arrival *arrival);

void held_clear(struct held_segments *held);
