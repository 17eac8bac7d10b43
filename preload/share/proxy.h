/*
 * A sender of SCM_RIGHTS cannot know whether the receiver has the library. So what it sends for a
 * framed connection is a *proxy*: an AF_UNIX socket with a relay behind it, which any program
 * can use. A receiver with the library then claims the connection itself, and the relay exits.
 *
 * To claim, it queues the proxy on a new socket pair and sends that pair's far end through the
 * proxy. The answer is a transfer, or a single octet for no.
 */
#pragma once

#include "preload/state/sock.h"

#define RELAY_ARGUMENT "--proxy" /* the relay's standard input holds a transfer */

/* Returns the proxy, or -errno. */
int proxy_make(struct sock *sock, int fd);

/* If `fd` is a proxy, tries to put the connection in its place. False if it is not one. */
bool proxy_claim(int fd);
