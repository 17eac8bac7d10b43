/* EchoCookie (§2.5): a handshake whose state the client carries for the server. */
#pragma once

#include "proto/server/answer.h"

enum {
    COOKIE_LIFE_SECONDS = 32,
};

/* False if the SYN/ACK-U would be larger than the SYN-U. There is no acceptance yet. */
bool cookie_answer(struct answer *out, const struct responder *responder, const struct syn_u *syn);

/*
 * False unless `echo` returns an unexpired cookie of ours, between the same ports and at the same
 * sequence numbers. Otherwise `out` holds the acceptance, with the whole of the echo unread, and
 * the ACK for it. `serial` tells one cookie from another.
 */
bool cookie_accept(struct answer *out, const struct responder *responder,
                   const struct segment *echo, uint64_t *serial);
