/*
 * Room for records in the kernel's send buffer. Once an octet of a record has gone, all of it
 * counts as written, so the kernel must take the rest before the call returns. Under the sender's
 * lock.
 */
#pragma once

#include "preload/stream/wire.h"

void room_start(struct sock *sock);

/* How many of `wanted` octets are worth sealing now: 0 if the socket is full, or else a record. */
size_t room_for(struct wire wire, size_t wanted);

/* The kernel took `sent` octets, of `offered`. */
void room_note(struct sock *sock, size_t sent, size_t offered);

/* Sends `octets` though the socket is full. Returns how many went, or -errno. */
ssize_t room_force(struct wire wire, struct bytes octets, int flags);
