/* Clients of a listener that encrypts: which get a key agreement, a Retry or a reset. */
#pragma once

#include "daemon/server/held.h"
#include "proto/crypto/retry.h"

enum {
    OFFER_ACCOUNTS = 1 << 14,
    RECENT_OFFERS = 1 << 8,
};

/* Starts zeroed, but for the first three fields. */
struct offers {
    struct listeners *listeners;
    struct children *children;
    struct held_segments *held;

    struct retry_issuer issuer;                /* once a token has been needed */
    struct allowance accounts[OFFER_ACCOUNTS]; /* by a keyed hash of an address that is proven */
    uint64_t offered_at[RECENT_OFFERS];        /* by a hash of any address */

    /* How the last offer that was put off reached its listener. */
    struct {
        struct endpoint destination;
        struct arrival arrival;
        struct incoming incoming;
        uint64_t until;
    } pressed;
};

/*
 * In a flood, puts off a SYN-U with Key options without asking the kernel whose it is. False if it
 * has done nothing.
 */
bool offer_put_off_quickly(struct offers *offers, const struct syn_u *syn,
                           const struct arrival *arrival, struct answer *answer, uint64_t now);

/* False if the SYN-U is to be answered as it would be with encryption off. */
bool offer_receive(struct offers *offers, struct incoming *incoming, const struct syn_u *syn,
                   const struct arrival *arrival, struct answer *answer, uint64_t now);

/* Resets a segment that would begin a connection in the clear. False if that is allowed. */
bool offer_demand(struct offers *offers, const struct incoming *incoming,
                  const struct segment *segment, uint64_t now);
