/* One client's key agreement, from message 2 to the verdict on its key. */
#pragma once

#include "daemon/server/refusal.h"
#include "proto/server/keyed.h"

/* It holds secrets, so only keying_free may free it. */
struct keying {
    struct agreement agreement;
    struct allowance *allowance; /* that paid for the arithmetic, and is repaid on success */
    uint8_t *frame;              /* the part of message 3's that has come, if not all has */
    size_t frame_size;
    bool verified;
    struct encryption_reply reply; /* once it is verified */
    char *cause;                   /* once it is refused */
};

enum keying_step {
    KEYING_WAITS,
    KEYING_ALLOWED,
    KEYING_ENDED, /* the connection is to be reset */
};

/* Makes the SYN/ACK-U. NULL if there is to be no encryption, with `why` saying why. */
struct keying *keying_begin(struct listener *listener, const struct responder *responder,
                            const struct syn_u *syn, struct answer *answer,
                            struct refused_client *why);

/*
 * Takes what has come of message 3 from `socket`, and nothing after it. `client` has the ends. With
 * KEYING_ENDED it has the reason too, and a refusal has been reported.
 */
enum keying_step keying_read(struct keying *keying, struct listener *listener, int socket,
                             struct refused_client *client, uint64_t now);

void keying_free(struct keying *keying);
