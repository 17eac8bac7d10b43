/* A token bucket in one word: the generic cell rate algorithm. Times are in milliseconds. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Starts zeroed, which is full. */
struct allowance {
    uint64_t full_at;
};

struct rate {
    unsigned burst;
    unsigned period_ms; /* in which one more becomes available */
};

static inline bool allowance_is_left(const struct allowance *allowance, struct rate rate,
                                     uint64_t now)
{
    return allowance->full_at <= now + (uint64_t)(rate.burst - 1) * rate.period_ms;
}

/* False, and nothing is taken, if none is left. */
static inline bool allowance_take(struct allowance *allowance, struct rate rate, uint64_t now)
{
    if (!allowance_is_left(allowance, rate, now))
        return false;
    allowance->full_at = (allowance->full_at > now ? allowance->full_at : now) + rate.period_ms;
    return true;
}

static inline void allowance_give_back(struct allowance *allowance, unsigned period_ms)
{
    allowance->full_at -= allowance->full_at > period_ms ? period_ms : allowance->full_at;
}
