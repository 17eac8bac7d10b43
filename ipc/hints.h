/*
 * What the daemon publishes of its whitelist, so that a known legacy server costs no call.
 *
 * The table is a file beside the daemon's socket, which programs map read-only. It may forget an
 * entry, as a miss only means asking the daemon. Each entry is one word, so readers need no lock,
 * and holds a fingerprint, so the table cannot be read as a list of servers.
 */
#pragma once

#include "proto/endpoint.h"
#include "proto/hint.h"

#define HINTS_SUFFIX ".hints"
#define HINTS_MAGIC 0x31746E6968736E69ULL

enum {
    HINTS_BUCKETS = 1 << 17,
    HINTS_WAYS = 8, /* one cache line */
};

struct hints {
    uint64_t magic;
    uint64_t seed;
    _Atomic uint32_t retired; /* a newer file has this one's name, or the daemon has left */
    _Alignas(64) _Atomic uint64_t buckets[HINTS_BUCKETS][HINTS_WAYS];
};

/* Times are seconds of CLOCK_BOOTTIME. */
enum hint hints_find(const struct hints *hints, const struct endpoint *server, uint64_t now);

/* For the one writer. HINT_NONE removes the entry; a pin expires at UINT64_MAX. */
void hints_set(struct hints *hints, const struct endpoint *server, enum hint hint, uint64_t expiry);
