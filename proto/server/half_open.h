/* One Upgraded Connection, from its SYN/ACK-U to the accept queue. Times are in milliseconds. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum {
    /* Under a second, so that a flood's connections go before the kernel resends their data. */
    HALF_OPEN_FIRST_TIMEOUT_MS = 750,
    HALF_OPEN_RETRANSMISSIONS = 4,
    HALF_OPEN_KEY_WAIT_MS = 32 * 1000, /* for five retransmissions of message 3 */
    HALF_OPEN_ROOM_WAIT_MS = 60 * 1000,
};

enum half_open_phase {
    HALF_OPEN_AWAITS_ACK,
    HALF_OPEN_AWAITS_KEY,  /* the ACK has come without the whole of message 3 */
    HALF_OPEN_AWAITS_DATA, /* TCP_DEFER_ACCEPT */
    HALF_OPEN_AWAITS_ROOM, /* in the accept queue */
    HALF_OPEN_DELIVERED,   /* early, by Fast Open: only the SYN/ACK-U is still ours to repeat */
};

struct half_open {
    enum half_open_phase phase;
    bool early;
    uint8_t retransmissions;
    uint32_t defer_ms;
    uint64_t deadline;
};

enum half_open_action {
    HALF_OPEN_WAIT,
    HALF_OPEN_RETRANSMIT,
    HALF_OPEN_DELIVER, /* if that works, call half_open_delivered */
    HALF_OPEN_FORGET,
};

/* The SYN/ACK-U has been sent. `early` is for a valid Fast Open cookie. */
enum half_open_action half_open_start(struct half_open *state, bool early, uint32_t defer_ms,
                                      uint64_t now);

void half_open_await_key(struct half_open *state, uint64_t now);

/* Whether the client has yet to do its part. */
bool half_open_is_unfinished(const struct half_open *state);

/* The final ACK has come, with any message 3; or after it what TCP_DEFER_ACCEPT waits for. */
enum half_open_action half_open_progress(struct half_open *state, uint64_t now);

enum half_open_action half_open_delivered(struct half_open *state, uint64_t now);

/* The same SYN-U has come again. */
enum half_open_action half_open_repeated(const struct half_open *state, bool flood);

/* Call at any time, and often enough to keep the deadline. */
enum half_open_action half_open_tick(struct half_open *state, bool flood, uint64_t now);
