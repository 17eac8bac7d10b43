/* A connection with its state, in one message on an AF_UNIX socket. */
#pragma once

#include "preload/state/sock.h"

/* `extra` is one more descriptor, or -1. Returns 0 or -errno. */
int transfer_send(int channel, struct sock *sock, int fd, int extra);

/* The connection, held and with no descriptor attached; or NULL. `extra` may be NULL. */
struct sock *transfer_receive(int channel, int *fd, int *extra);
