/* Who this host is, and whom it trusts: all that a handshake needs from the state directory. */
#pragma once

#include "daemon/crypto/primitives.h"
#include "daemon/crypto/trust.h"

struct identity {
    const char *directory;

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

/* Closes the primitives too, so every agreement must have ended. */
void identity_clear(struct identity *identity);
