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

enum admission pressure_admit(struct pressure *pressure, const struct load *load, uint64_t now)
{
    bool may_keep = load->can_keep_state && !pressure_is_flood(pressure, now);

    if (!load_has_room(load))
        return ADMIT_NOTHING;
    if (may_keep && load->queued + load->half_open <= load->backlog)
        return ADMIT_WITH_STATE;
    count_cookie(pressure, now);
    return may_keep && load->half_open < BURST_HALF_OPEN ? ADMIT_WITH_EITHER : ADMIT_WITH_COOKIE;
}

void pressure_answered(struct pressure *pressure)
{
    if (pressure->unanswered > 0)
        pressure->unanswered--;
}
