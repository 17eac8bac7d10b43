/*
 * Handshakes that cross `inspace forward` (§2.3.3).
 *
 * A client's SYN is held while its data goes on to the target in a SYN of ours. The target's answer
 * goes back the same way, whatever it is, and acknowledges as much as the target did. Only when the
 * client completes its handshake is the target's completed, so the target never accepts a loser.
 * Retransmission is left to the two ends.
 */
#pragma once

#include "daemon/control/call.h"
#include "daemon/daemon.h"
#include "daemon/net/inspect.h"
#include "daemon/net/raw.h"

/* Free it before the clients, whose ports it borrows. */
struct forwards *forwards_new(struct daemon *daemon, GError **error);
void forwards_free(struct forwards *forwards);

/* The listener that a SYN came to. */
struct entrance {
    struct user *user;
    struct socket_facts facts;
    struct routing routing;
    int socket; /* unconnected, for the client's connection */
};

/* Owns the socket. Returns the ticket for a REPLY_HELD, or 0 if the SYN is dropped. */
uint32_t forward_hold(struct forwards *forwards, const struct entrance *entrance,
                      const struct segment *syn);

/* The handler of REQUEST_FORWARD. */
void forward_begin(struct call *call);

/* Whether `segment` repeats a SYN that is held, in which case it has been dealt with. */
bool forward_hear_client(struct forwards *forwards, const struct segment *segment);

/* For SYN/ACKs and RSTs that belong to no connect. */
void forward_hear_target(struct forwards *forwards, const struct segment *segment, int device);
