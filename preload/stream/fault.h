/* How a stream ends early. */
#pragma once

#include "preload/state/sock.h"

/* §2.4: resets the connection, so that the program gets ECONNRESET. */
void stream_reset(struct sock *sock, int fd, enum framing_fault fault);

/* By shutdown or an error, so that an end inside a frame is no fault. */
void stream_note_end(struct sock *sock);

/* The kernel reports an error once. If that was to a call that cannot pass it on, keep it. */
void stream_keep_error(struct sock *sock, ssize_t result);
