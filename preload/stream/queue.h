/* Options that have arrived for a program that asked for them. Under the receiver's lock. */
#pragma once

#include "preload/state/sock.h"

#include <inspace.h>

/* Whether the queue is sure to hold all the options that end within this many octets. */
bool queue_has_room(const struct sock *sock, size_t octets);

bool queue_push(struct sock *sock, uint64_t offset, const struct tcp_option *option);

/* False if it is empty. */
bool queue_pop(struct sock *sock, struct inspace_option *out);
