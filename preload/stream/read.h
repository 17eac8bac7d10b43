/* Taking payload out of its frames. Under the receiver's lock. */
#pragma once

#include "preload/stream/receiving.h"

/*
 * Takes all that has come and fits: an edge-triggered program takes a short read to mean that
 * nothing is left. -EAGAIN if waiting could bring more, and 0 if not.
 */
ssize_t read_available(struct receiving *call);

/* As receiver_skim, for frames or records. */
ssize_t read_up_to_payload(struct sock *sock, int fd);

/* What a read gives once a fault has been found. */
ssize_t read_after_fault(struct sock *sock, int fd);

/* Drops payload that is known to be there. */
void stream_discard(struct sock *sock, int fd, size_t size);
