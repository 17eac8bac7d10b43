/* A connect's side of key agreement: what its SYN-U offers, and what becomes of the answer. */
#pragma once

#include "daemon/crypto/identity.h"
#include "ipc/request.h"
#include "proto/crypto/agreement.h"

struct key_offer {
    struct identity *identity;
    const struct encryption_terms *terms; /* its call's */
    uid_t uid;                            /* of the program */
    enum kem_policy kem_policy;

    /* Private. */
    bool has_kem;
    struct agreement agreement;
    struct agreement_output options;
};

/* What a SYN/ACK-U has come to. It holds keys, so wipe it. */
struct key_outcome {
    enum reason reason; /* REASON_NONE if the connection is encrypted */
    struct agreement_output frame;
    struct encryption_reply reply;
    struct refusal refusal;
};

/*
 * Makes a new offer, with the KEM key if `with_kem` and the policy allow. Returns its Key options,
 * or none if the policy cannot be met.
 */
struct bytes key_offer_make(struct key_offer *offer, bool with_kem);

/* Whether another offer could do without the KEM key that this one has. */
bool key_offer_can_shrink(const struct key_offer *offer);

/* REASON_NOT_ENCRYPTED means that the server has declined, and the connection is sound. */
void key_offer_conclude(struct key_offer *offer, const struct endpoint *server,
                        const struct syn_data *syn_u, const struct syn_data *answer,
                        struct key_outcome *out);

void key_offer_free(struct key_offer *offer);
