/* Looking at an encrypted connection's payload without taking it. Under the receiver's lock. */
#pragma once

#include "preload/state/sock.h"
#include "preload/stream/survey.h"

/*
 * Records may be taken up to the first payload. Positive once there is some, or a fault, and else
 * as recv. If it finds less than is wanted, the result is the octets that the kernel had.
 */
ssize_t record_peek(struct sock *sock, int fd, struct survey *survey);

/* As FIONREAD. */
int record_peek_count(struct sock *sock, int fd);

/* Whether whole records wait, and none has payload. Taking those leaves nothing held. */
bool record_peek_finds_only_framing(struct sock *sock, int fd);
