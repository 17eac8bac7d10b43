/* connect, and the calls that ask how it is going (§4.3). Each may return PASS. */
#pragma once

#include "preload/state/sock.h"

/* With `fast_open` it is sendto's connect: it returns at once, and the payload follows. */
int sock_connect(struct sock *sock, int fd, const struct sockaddr *address, socklen_t size,
                 bool fast_open);

/* A TCP socket that we had no memory to track stays plain, which may have to be said. */
int connect_untracked(int fd, const struct sockaddr *address, socklen_t size);

int sock_local_name(struct sock *sock, int fd, struct sockaddr *address, socklen_t *size);
int sock_peer_name(struct sock *sock, int fd, struct sockaddr *address, socklen_t *size);

/* Gives an address as getsockname does, cut to fit. */
int sock_put_name(const struct sock *sock, const struct endpoint *endpoint,
                  struct sockaddr *address, socklen_t *size);
