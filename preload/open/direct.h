/*
 * Connects that make no trip to the daemon, for a process that keeps opening connections to one
 * upgraded server. The kernel sends a lone SYN-U as a Fast Open SYN, behind a filter that keeps a
 * legacy answer from it. Anything but a plain SYN/ACK-U ends the attempt, which has sent no
 * payload, and the connect goes to the daemon after all. So does one in every 100 ms, which keeps
 * the whitelist fresh and the daemon's settings in force.
 */
#pragma once

#include "preload/open/daemon.h"

enum direct_result {
    DIRECT_PENDING,
    DIRECT_UPGRADED,
    DIRECT_FAILED, /* the socket is as it came */
};

/* Notes how the daemon's handshake with this socket's peer has ended. */
void direct_learn(const struct sock *sock, const struct reply *reply);

/* False, having sent nothing, unless this connect may do without the daemon. */
bool direct_begin(const struct sock *sock, int fd);

/* With DIRECT_UPGRADED, `out` is the reply that the daemon would have given. */
enum direct_result direct_advance(const struct sock *sock, int fd, int64_t began_at,
                                  struct reply *out);

/* Ends the attempt, and leaves the socket as it came. */
void direct_abort(const struct sock *sock, int fd);

/* For a process that has confined itself: the daemon's path asks whether it may still connect. */
void direct_forget(void);

/* A fallback has a reason, and this has none. */
static inline bool direct_is_under_way(const struct shared_socket *shared)
{
    return shared->status.phase == PHASE_RETRYING && shared->status.reason == REASON_NONE;
}
