/* One server's entry, and the rules by which it changes. Times are seconds of Unix time. */
#pragma once

#include "daemon/base/config.h"
#include "ipc/hints.h"

enum {
    ENTRY_SILENCES = 3, /* in a row, that demote an upgraded server */
    ENTRY_STRIKES_MAX = 31,
    ENTRY_FIRST_LEGACY_SECONDS = 5,
};

struct entry {
    struct endpoint server;
    uint8_t state; /* enum hint. HINT_NONE in a free slot */
    uint8_t pinned : 1;
    uint8_t strikes : 7; /* upgraded: silences in a row. Blocked: repeats. Legacy: answers */
    uint32_t rtt_us;     /* 0 if unknown */
    uint32_t hits;
    uint32_t since;     /* when it took this state */
    uint32_t confirmed; /* its lifetime runs from here, so a reload changes every entry's expiry */
};

/* UINT64_MAX for a pin. */
uint64_t entry_expiry(const struct entry *entry, const struct config *config);

bool entry_is_live(const struct entry *entry, const struct config *config, uint32_t now);

/* Whether it can be forgotten. One whose lifetime grows is kept past its expiry, to notice a
 * repeat. */
bool entry_is_spent(const struct entry *entry, const struct config *config, uint32_t now);

/* Applies what became of one SYN-U. */
void entry_learn(struct entry *entry, const struct config *config, enum hint state, uint32_t rtt_us,
                 uint32_t now);

/* Applies an operator's word. */
void entry_assign(struct entry *entry, enum hint state, bool pinned, uint32_t now);
