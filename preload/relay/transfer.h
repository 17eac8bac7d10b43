/* A socket with its state and its keys, in one message on an AF_UNIX socket. */
#pragma once

#include "preload/state/sock.h"

/* `extra` is one more descriptor, or -1. Returns 0 or -errno. */
int transfer_send(int channel, struct sock *sock, int fd, int extra);

/* The socket, held and with no descriptor attached; or NULL. `flags` is 0 or MSG_PEEK. */
struct sock *transfer_receive(int channel, int flags, int *fd, int *extra);
