/* Answers to a SYN-U that has Key options. */
#pragma once

#include "proto/crypto/agreement.h"
#include "proto/crypto/retry.h"
#include "proto/server/answer.h"

/* What the host and the listener bring to a key agreement. */
struct key_holder {
    const struct primitives *primitives;
    const struct dh_pair *host_key;
    enum kem_policy kem;
    bool wants_end;
};

bool keyed_is_offered(const struct syn_u *syn);

/* Whether message 2 and the listener's options fit one packet, and the client's window. */
bool keyed_answer_fits(const struct responder *responder, const struct syn_u *syn, bool with_kem);

/*
 * The SYN/ACK-U with message 2, which leaves out the KEM if that would not fit. On AGREEMENT_OK the
 * agreement awaits message 3, and the acceptance has the client's options less those of encryption.
 */
enum agreement_result keyed_answer(struct answer *out, const struct responder *responder,
                                   const struct syn_u *syn, const struct key_holder *holder,
                                   struct agreement *agreement);

/* A SYN/ACK-U with a Retry option alone. False if it would be larger than the SYN-U. */
bool keyed_retry(struct answer *out, const struct responder *responder, const struct syn_u *syn,
                 const struct retry_issuer *issuer);

/*
 * How many more octets of the stream belong to the frame with message 3, of which `begun` has come:
 * 0 once it is whole, and -1 if it cannot be that frame. What follows is the program's.
 */
int keyed_frame_wants(struct bytes begun);
