/* Who this host is, and whom it trusts: all that a handshake needs from the state directory. */
#pragma once

#include "daemon/crypto/primitives.h"
#include "daemon/crypto/trust.h"

#include <uv.h>

struct identity {
    const char *directory;
    uv_loop_t *loop; /* may be NULL, and then no key is made ahead of time */
    uv_idle_t *refill;

    /* Once it is loaded. */
    const struct primitives *primitives;
    struct dh_pair host_key;
    struct trust *trust;
};

/* Does nothing if it is loaded. After a failure the host cannot encrypt, and it may be retried. */
bool identity_load(struct identity *identity, GError **error);

static inline bool identity_is_loaded(const struct identity *identity)
{
    return identity->trust != NULL;
}

/* Call after a handshake has taken a key: the loop makes more, one at a time. */
void identity_refill_later(struct identity *identity);

/* Closes the primitives too, so every agreement must have ended. */
void identity_clear(struct identity *identity);
