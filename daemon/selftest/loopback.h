/* Finds an address on which plain TCP works, so that the network is not mistaken for the kernel. */
#pragma once

#include "proto/endpoint.h"

/*
 * 127.0.0.1, or else ::1. Returns 0, or why the first is of no use: ETIMEDOUT if it had to wait in
 * vain for either.
 */
int loopback_choose(struct endpoint *out);

/* A non-blocking listener on a free port of `*address`, which gets that port. -1 with errno set. */
int loopback_listen(struct endpoint *address);

/* A non-blocking TCP socket for that IP version, which will leave no TIME_WAIT. -1 likewise. */
int loopback_socket(const struct endpoint *address);
