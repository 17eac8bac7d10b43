/*
 * The last message of key agreement is a small segment that TCP has yet to see acknowledged. So
 * Nagle's rule would hold the program's first write for a round trip, where on plain TCP it goes
 * at once.
 */
#pragma once

#include "preload/state/sock.h"

/* After a write to an encrypted connection, with the write's flags. */
void nagle_after_write(struct sock *sock, int fd, int flags);

/* After the program has set or cleared TCP_CORK. */
void nagle_after_cork(struct sock *sock, int fd);
