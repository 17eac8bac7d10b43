/*
 * Handshakes that pass through `inspace forward` (§2.3.3).
 *
 * A client's SYN is held while its data goes on to the target in a SYN of ours. The target's answer
 * goes back the same way, whatever it is, and acknowledges as much as the target did. Only when the
 * client completes its handshake is the target's completed, so the target never accepts a loser.
 * Retransmission is left to the two ends.
 */
#pragma once

#include "daemon/control/call.h"
#include "daemon/net/holder.h"
#include "daemon/net/raw.h"
#include "daemon/server/forwarder.h"

/* Its arguments must outlive it. */
struct flows *flows_new(uv_loop_t *loop, const struct config *config, struct raw *raw,
                        struct holders *holders, GError **error);
void flows_free(struct flows *flows);

/* For a forwarder_hook. */
uint32_t forward_hold(void *flows, const struct downstream *downstream, const struct segment *syn);

/* REQUEST_FORWARD. */
void forward_begin(struct flows *flows, struct call *call);

/* Whether `segment` repeats a SYN that is held, in which case it has been dealt with. */
bool forward_hear_client(struct flows *flows, const struct segment *segment);

/* For SYN/ACKs and RSTs that belong to no connect. */
void forward_hear_target(struct flows *flows, const struct segment *segment, int device);
