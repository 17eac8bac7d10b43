#include "proto/server/admission.h"

bool load_has_room(const struct load *load)
{
    return load->queued <= load->backlog;
}

bool pressure_is_flood(const struct pressure *pressure, uint64_t now)
{
    return now < pressure->flooded_until;
}

static void count_cookie(struct pressure *pressure, uint64_t now)
{
    if (now >= pressure->window_end) {
        pressure->window_end = now + FLOOD_WINDOW_MS;
        pressure->unanswered = 0;
    }
    if (++pressure->unanswered > FLOOD_UNANSWERED)
        pressure->flooded_until = now + FLOOD_WINDOW_MS;
}

static bool may_keep_state(const struct pressure *pressure, const struct load *load, uint64_t now)
{
    return load_has_room(load) && load->can_keep_state && !pressure_is_flood(pressure, now);
}

enum admission pressure_admit(struct pressure *pressure, const struct load *load, uint64_t now)
{
    bool may_keep = may_keep_state(pressure, load, now);

    if (may_keep && load->queued + load->half_open <= load->backlog)
        return ADMIT_WITH_STATE;
    count_cookie(pressure, now);
    return may_keep && load->half_open < BURST_HALF_OPEN ? ADMIT_WITH_EITHER : ADMIT_WITH_COOKIE;
}

enum admission pressure_admit_key(struct pressure *pressure, const struct load *load,
                                  const struct allowance *proven, uint64_t now)
{
    if (proven) {
        struct rate rate = load->crowded ? KEY_RATE_CROWDED : KEY_RATE_PROVEN;

        return load_has_room(load) && allowance_is_left(proven, rate, now) ? ADMIT_WITH_STATE
                                                                           : ADMIT_NOTHING;
    }
    if (may_keep_state(pressure, load, now) && !load->crowded &&
        allowance_is_left(&pressure->unproven, KEY_RATE_UNPROVEN, now))
        return ADMIT_WITH_STATE;
    count_cookie(pressure, now);
    return ADMIT_WITH_COOKIE;
}

void pressure_answered(struct pressure *pressure)
{
    if (pressure->unanswered > 0)
        pressure->unanswered--;
}
