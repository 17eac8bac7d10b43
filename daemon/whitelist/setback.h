/*
 * What a SYN-U has shown that may hold only for SYN-Us like it, and so must not reach the
 * whitelist. Setbacks age as its entries do, but live in memory, and any edit of the whitelist
 * clears them.
 */
#pragma once

#include "daemon/whitelist/entry.h"

enum setback_trait {
    SETBACK_OWN_SYN = 1 << 0, /* it went by one user's rules, and waited only so long */
    SETBACK_LARGE = 1 << 1,   /* a narrow path may carry a smaller one */
    SETBACK_LINK = 1 << 2,    /* the address means another server on each link */
    SETBACK_KEM = 1 << 3,     /* one without the KEM key got through */
};

/* No padding, so it can be compared as memory. */
struct setback_key {
    struct endpoint server;
    uint16_t traits;
    uint32_t uid;
    int device; /* the link of a link-local server */
};

struct setbacks *setbacks_new(const struct config *config);
void setbacks_free(struct setbacks *setbacks);
void setbacks_clear(struct setbacks *setbacks);

enum hint setbacks_find(const struct setbacks *setbacks, const struct setback_key *key,
                        uint32_t now);

/* HINT_UPGRADED forgets one. */
void setbacks_learn(struct setbacks *setbacks, const struct setback_key *key, enum hint state,
                    uint32_t now);
