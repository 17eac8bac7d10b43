/* Whether a listener keeps state for a SYN-U, answers it with a cookie or a Retry, or drops it. */
#pragma once

#include "proto/server/allowance.h"

enum {
    FLOOD_WINDOW_MS = 2000,
    FLOOD_UNANSWERED = 64, /* cookies in one window that nobody echoes */
    BURST_HALF_OPEN = 64,
    KEY_PERIOD_MS = 20,
};

/*
 * Key agreements that have not ended well, as each that does is given back. The first is for all of
 * a listener's clients that have no token, and the others for each address that has one.
 */
#define KEY_RATE_UNPROVEN ((struct rate){BURST_HALF_OPEN, KEY_PERIOD_MS})
#define KEY_RATE_PROVEN ((struct rate){512, KEY_PERIOD_MS})
#define KEY_RATE_CROWDED ((struct rate){8, KEY_PERIOD_MS})

/* A listener's circumstances. */
struct load {
    unsigned backlog;
    unsigned queued; /* connections, of either kind, that wait for accept */
    unsigned half_open;
    bool can_keep_state; /* no limit of the daemon's is in the way */
    bool crowded;        /* half of the room for key agreements is taken */
};

/* A listener's memory of its cookies. Starts zeroed. Times are in milliseconds. */
struct pressure {
    uint64_t window_end;
    uint64_t flooded_until;
    unsigned unanswered;
    struct allowance unproven;
};

enum admission {
    ADMIT_NOTHING,
    ADMIT_WITH_STATE,
    ADMIT_WITH_COOKIE, /* or, for a key, with a Retry */
    ADMIT_WITH_EITHER, /* a burst, not a flood: a cookie if one fits */
};

/* Like the kernel's, the queue holds one more than the backlog. */
bool load_has_room(const struct load *load);

/* A full queue gets a cookie too, whose echo waits for room: silence would look like a bad path. */
enum admission pressure_admit(struct pressure *pressure, const struct load *load, uint64_t now);

/*
 * For a SYN-U with a key. `proven` is its address's allowance if it has a good token, or NULL.
 * ADMIT_WITH_STATE changes nothing: the caller takes from that allowance, or from `unproven`.
 */
enum admission pressure_admit_key(struct pressure *pressure, const struct load *load,
                                  const struct allowance *proven, uint64_t now);

/* A client has echoed its cookie, or finished a handshake for which state was kept. */
void pressure_answered(struct pressure *pressure);

/* While it lasts, no reply is larger than its request, and none is retransmitted. */
bool pressure_is_flood(const struct pressure *pressure, uint64_t now);
