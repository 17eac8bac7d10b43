/* A handshake's own copy of its SYN-U's options, which may outlive the call, and room for the data.
 */
#pragma once

#include "daemon/client/key_offer.h"
#include "proto/client/client.h"
#include "proto/crypto/retry.h"

struct syn_u {
    struct own_options own;
    struct key_offer *key; /* or NULL. Its owner's */

    /* Private. */
    uint8_t *storage;
    uint8_t *suffix;
    size_t programs_suffix_size;
    uint8_t token[RETRY_TOKEN_MAX];
};

/*
 * Puts the protocol's options after the plan's, with the KEM key if `with_kem` and it fits. Returns
 * 0, ENOMEM, EMSGSIZE, or ENOKEY if a key is required and none can be offered.
 */
int syn_u_compose(struct syn_u *syn_u, struct client_plan *plan, bool with_kem);

/* As for struct client_io. */
struct bytes syn_u_revise(struct syn_u *syn_u, const struct bytes *token);

void syn_u_clear(struct syn_u *syn_u);
