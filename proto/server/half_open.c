#include "proto/server/half_open.h"

static enum half_open_action await_room(struct half_open *state, uint64_t now)
{
    state->phase = HALF_OPEN_AWAITS_ROOM;
    state->deadline = now + HALF_OPEN_ROOM_WAIT_MS;
    return HALF_OPEN_DELIVER;
}

enum half_open_action half_open_start(struct half_open *state, bool early, uint32_t defer_ms,
                                      uint64_t now)
{
    *state = (struct half_open){
        .phase = HALF_OPEN_AWAITS_ACK,
        .early = early,
        .defer_ms = defer_ms,
        .deadline = now + HALF_OPEN_FIRST_TIMEOUT_MS,
    };
    return early ? await_room(state, now) : HALF_OPEN_WAIT;
}

void half_open_await_key(struct half_open *state, uint64_t now)
{
    if (state->phase != HALF_OPEN_AWAITS_ACK)
        return;
    state->phase = HALF_OPEN_AWAITS_KEY;
    state->deadline = now + HALF_OPEN_KEY_WAIT_MS;
}

bool half_open_is_unfinished(const struct half_open *state)
{
    return state->phase == HALF_OPEN_AWAITS_ACK || state->phase == HALF_OPEN_AWAITS_KEY;
}

enum half_open_action half_open_progress(struct half_open *state, uint64_t now)
{
    if (state->phase == HALF_OPEN_DELIVERED)
        return HALF_OPEN_FORGET;
    if (!half_open_is_unfinished(state) || state->defer_ms == 0)
        return await_room(state, now);
    state->phase = HALF_OPEN_AWAITS_DATA;
    state->deadline = now + state->defer_ms;
    return HALF_OPEN_WAIT;
}

enum half_open_action half_open_delivered(struct half_open *state, uint64_t now)
{
    if (!state->early)
        return HALF_OPEN_FORGET;
    state->phase = HALF_OPEN_DELIVERED;
    state->deadline = now + HALF_OPEN_FIRST_TIMEOUT_MS;
    return HALF_OPEN_WAIT;
}

enum half_open_action half_open_repeated(const struct half_open *state, bool flood)
{
    bool unacknowledged = state->phase == HALF_OPEN_AWAITS_ACK || state->early;

    return unacknowledged && !flood ? HALF_OPEN_RETRANSMIT : HALF_OPEN_WAIT;
}

enum half_open_action half_open_tick(struct half_open *state, bool flood, uint64_t now)
{
    if (state->phase == HALF_OPEN_AWAITS_ROOM)
        return now < state->deadline ? HALF_OPEN_DELIVER : HALF_OPEN_FORGET;
    if (now < state->deadline)
        return HALF_OPEN_WAIT;
    if (state->phase == HALF_OPEN_AWAITS_DATA)
        return await_room(state, now);
    if (flood || state->phase == HALF_OPEN_AWAITS_KEY ||
        state->retransmissions == HALF_OPEN_RETRANSMISSIONS)
        return HALF_OPEN_FORGET;
    state->deadline = now + ((uint64_t)HALF_OPEN_FIRST_TIMEOUT_MS << ++state->retransmissions);
    return HALF_OPEN_RETRANSMIT;
}
