/*
 * A sender of SCM_RIGHTS cannot know whether the receiver has the library. So what it sends for a
 * framed connection is a *stand-in*: an AF_UNIX socket with a relay behind it, which any program
 * can use. A receiver with the library then claims the connection itself, and the relay exits.
 *
 * To claim, it queues the stand-in on a new socket pair and sends that pair's far end through the
 * stand-in. The answer is a parcel, or a single octet for no.
 */
#pragma once

#include "preload/sock.h"

#define RELAY_ARGUMENT "--stand-in" /* the relay's standard input holds a parcel */

/* Returns the stand-in, or -errno. */
int stand_in_make(struct sock *sock, int fd);

/* If `fd` is a stand-in, tries to put the connection in its place. False if it is not one. */
bool stand_in_claim(int fd);
