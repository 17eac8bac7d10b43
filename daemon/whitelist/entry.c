#include "daemon/whitelist/entry.h"

static uint64_t lifetime(const struct entry *entry, const struct config *config)
{
    switch (entry->state) {
    case HINT_UPGRADED:
        return config->expire_upgraded;
    case HINT_LEGACY:
        if (entry->strikes == 0) /* an operator's word */
            return config->expire_legacy;
        return MIN((uint64_t)ENTRY_FIRST_LEGACY_SECONDS << (entry->strikes - 1),
                   config->expire_legacy);
    case HINT_BLOCKED:
        return MIN((uint64_t)config->expire_blocked << entry->strikes,
                   MAX(config->expire_blocked, config->expire_blocked_max));
    case HINT_UNSAFE:
        return config->expire_unsafe;
    default:
        return 0;
    }
}

uint64_t entry_expiry(const struct entry *entry, const struct config *config)
{
    return entry->pinned ? UINT64_MAX : entry->confirmed + lifetime(entry, config);
}

bool entry_is_live(const struct entry *entry, const struct config *config, uint32_t now)
{
    return entry->state != HINT_NONE && now < entry_expiry(entry, config);
}

bool entry_is_spent(const struct entry *entry, const struct config *config, uint32_t now)
{
    uint32_t memory = entry->state == HINT_BLOCKED ? config->expire_blocked_max : 0;

    if (entry->state == HINT_LEGACY && entry->strikes > 0)
        memory = config->expire_legacy;
    return !entry->pinned && now >= entry_expiry(entry, config) + memory;
}

void entry_assign(struct entry *entry, enum hint state, bool pinned, uint32_t now)
{
    if (entry->state != state) {
        entry->state = state;
        entry->since = now;
        entry->hits = 0;
    }
    entry->pinned = pinned;
    entry->strikes = 0;
    entry->confirmed = now;
}

/* Quick to rise, so that twice the estimate, which a lone SYN-U waits, covers the last sample. */
static void sample_rtt(struct entry *entry, uint32_t rtt_us)
{
    uint64_t known = entry->rtt_us;

    if (rtt_us == 0)
        return;
    if (known == 0)
        entry->rtt_us = rtt_us;
    else if (rtt_us > known)
        entry->rtt_us = (uint32_t)((known + rtt_us) / 2);
    else
        entry->rtt_us = (uint32_t)((7 * known + rtt_us) / 8);
}

static void learn_silence(struct entry *entry, const struct config *config, uint32_t now)
{
    bool live = entry_is_live(entry, config, now);

    if (live && entry->state == HINT_UPGRADED && entry->strikes + 1 < ENTRY_SILENCES) {
        entry->strikes++;
    } else if (entry->state != HINT_BLOCKED || entry_is_spent(entry, config, now)) {
        entry_assign(entry, HINT_BLOCKED, false, now);
    } else if (!live) {
        /* Only a try made after the expiry is a repeat: handshakes that overlap count once. */
        entry->strikes = MIN(entry->strikes + 1, ENTRY_STRIKES_MAX);
        entry->confirmed = now;
    }
}

/* A server that has just been tried is the likeliest to be wrapped next. */
static void learn_legacy(struct entry *entry, const struct config *config, uint32_t now)
{
    if (entry->state != HINT_LEGACY || entry_is_spent(entry, config, now)) {
        entry_assign(entry, HINT_LEGACY, false, now);
        entry->strikes = 1;
    } else if (!entry_is_live(entry, config, now)) {
        entry->strikes = MIN(entry->strikes + 1, ENTRY_STRIKES_MAX);
    }
    entry->confirmed = now;
}

void entry_learn(struct entry *entry, const struct config *config, enum hint state, uint32_t rtt_us,
                 uint32_t now)
{
    sample_rtt(entry, rtt_us);

    /* One unsafe replica behind an address makes it unsafe, whatever the others answer. */
    if (entry->pinned || (entry->state == HINT_UNSAFE && entry_is_live(entry, config, now)))
        return;
    if (state == HINT_BLOCKED)
        learn_silence(entry, config, now);
    else if (state == HINT_LEGACY)
        learn_legacy(entry, config, now);
    else
        entry_assign(entry, state, false, now);
}
