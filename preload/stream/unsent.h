/*
 * Octets that we owe the kernel: the part of a head that a short write left behind, or a deferred
 * connect's first write. They go before anything else. Under the sender's lock.
 */
#pragma once

#include "preload/state/sock.h"

/* Replaces them. False if there is no room. */
bool unsent_set(struct sock *sock, struct bytes octets);

bool unsent_copy(const struct sock *sock, uint8_t *out);
void unsent_drop(struct sock *sock, size_t size);

/* 0 once none are left. After an error other than -EAGAIN, none are. */
int unsent_flush(struct sock *sock, int fd);
