/* Whether a listener keeps state for a SYN-U, answers it with a cookie, or drops it. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum {
    FLOOD_WINDOW_MS = 2000,
    FLOOD_UNANSWERED = 64, /* cookies in one window that nobody echoes */
    BURST_HALF_OPEN = 64,
};

/* A listener's circumstances. */
struct load {
    unsigned backlog;
    unsigned queued; /* connections, of either kind, that wait for accept */
    unsigned half_open;
    bool can_keep_state; /* no limit of the daemon's is in the way */
};

/* A listener's memory of its cookies. Starts zeroed. Times are in milliseconds. */
struct pressure {
    uint64_t window_end;
    uint64_t flooded_until;
    unsigned unanswered;
};

enum admission {
    ADMIT_NOTHING,
    ADMIT_WITH_STATE,
    ADMIT_WITH_COOKIE,
    ADMIT_WITH_EITHER, /* a burst, not a flood: a cookie if one fits */
};

/* Like the kernel's, the queue holds one more than the backlog. */
bool load_has_room(const struct load *load);

enum admission pressure_admit(struct pressure *pressure, const struct load *load, uint64_t now);

/* A client has echoed its cookie, or finished a handshake for which state was kept. */
void pressure_answered(struct pressure *pressure);

/* While it lasts, no reply is larger than its request, and none is retransmitted. */
bool pressure_is_flood(const struct pressure *pressure, uint64_t now);
