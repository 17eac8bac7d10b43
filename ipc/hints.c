#include "ipc/hints.h"

#include <stdatomic.h>
#include <string.h>

/* An entry is fingerprint:32 | expiry:29 | hint:3. */
enum {
    HINT_BITS = 3,
    EXPIRY_MAX = (1 << 29) - 1,
};

static uint32_t entry_fingerprint(uint64_t entry)
{
    return (uint32_t)(entry >> 32);
}

static uint32_t entry_expiry(uint64_t entry)
{
    return (uint32_t)entry >> HINT_BITS;
}

/* Not a MAC, and need not be: the worst that a collision does is leave a connection on TCP. */
static uint64_t hash(const struct hints *hints, const struct endpoint *server)
{
    uint64_t words[4] = {[2] = server->port};
    uint64_t mixed = hints->seed;

    memcpy(words, server->address, sizeof server->address);
    for (size_t i = 0; i < sizeof words / sizeof *words; i++) {
        mixed = (mixed ^ words[i]) * 0x9E3779B97F4A7C15ULL;
        mixed ^= mixed >> 29;
    }
    return mixed;
}

enum hint hints_find(const struct hints *hints, const struct endpoint *server, uint64_t now)
{
    uint64_t key = hash(hints, server);
    const _Atomic uint64_t *bucket = hints->buckets[key % HINTS_BUCKETS];

    for (int way = 0; way < HINTS_WAYS; way++) {
        uint64_t entry = bucket[way];

        if (entry_fingerprint(entry) == entry_fingerprint(key) && entry_expiry(entry) > now)
            return (enum hint)(entry & ((1 << HINT_BITS) - 1));
    }
    return HINT_NONE;
}

void hints_set(struct hints *hints, const struct endpoint *server, enum hint hint, uint64_t expiry)
{
    uint64_t key = hash(hints, server);
    _Atomic uint64_t *bucket = hints->buckets[key % HINTS_BUCKETS];
    _Atomic uint64_t *victim = bucket;
    bool found = false;

    for (int way = 0; way < HINTS_WAYS && !found; way++) {
        found = entry_fingerprint(bucket[way]) == entry_fingerprint(key);
        if (found || entry_expiry(bucket[way]) < entry_expiry(*victim))
            victim = &bucket[way];
    }
    if (hint != HINT_NONE)
        *victim = (uint64_t)entry_fingerprint(key) << 32 |
                  (expiry < EXPIRY_MAX ? expiry : EXPIRY_MAX) << HINT_BITS | hint;
    else if (found)
        *victim = 0;
}
