/* accept, from the kernel's queue and the daemon's. */
#pragma once

#include "preload/state/sock.h"

/* As accept4. May return PASS. */
int listener_accept(struct sock *sock, int fd, struct sockaddr *address, socklen_t *size,
                    int flags);
