/*
 * A *proxy* is an AF_UNIX socket with a relay behind it, which any program can use. SCM_RIGHTS
 * carries one for a framed connection unless the receiver is known to have the library. If it has
 * after all, it claims the connection itself, and the relay exits.
 *
 * To claim, it queues the proxy on a new socket pair and sends that pair's far end through the
 * proxy. The answer is a transfer, or a single octet for no.
 */
#pragma once

#include "preload/state/sock.h"

#define RELAY_ARGUMENT "--proxy" /* the relay's standard input holds a transfer */

/* Returns the proxy, or -errno. `cause` is for the log. */
int proxy_make(struct sock *sock, int fd, const char *cause);

bool is_proxy(int fd);
bool proxy_is_encrypted(int fd); /* by its maker's word */

/* As transfer_receive. */
struct sock *proxy_claim(int proxy, int *fd, int *extra);
