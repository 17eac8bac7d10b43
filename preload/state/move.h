/*
 * A socket that is passed takes nothing of its sender's other sockets along, because its state
 * first *moves out*, to a single arena. Those who shared the old slot find it marked, and *follow*:
 * the new file waits for them in the old arena's *mailbox*, a Unix socket.
 *
 * A single arena costs a descriptor and a mapping. So it counts its holders, and the last of them
 * may *settle* the state in an arena of its own.
 */
#pragma once

#include "preload/state/sock.h"

/*
 * These two are called under both of the socket's locks, and let go of them. A relay's place in the
 * arena cannot move, so the first gives -EBUSY for a socket that has one. It returns 0 or -errno.
 */
int sock_move_out(struct sock *sock);
void sock_settle(struct sock *sock);

bool sock_may_settle(const struct sock *sock);

/* If there is no way to follow it, its descriptors are disabled. */
void sock_follow(struct sock *sock);

/* Counts a holder that is yet to come. One that never says `counted` (sock.h) stays for good. */
void sock_expect_holder(struct sock *sock);

/* Under the process lock, at the last release: lets go of the arenas that it has been in. */
void sock_vacate(struct sock *sock);
