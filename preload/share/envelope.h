/*
 * What SCM_RIGHTS carries in place of a socket of ours, where no relay is wanted or to be had: an
 * AF_UNIX socket that holds a transfer. The library opens it. To any other receiver it is a
 * connection that has been reset, since the transfer hangs from a message with no octets.
 */
#pragma once

#include "preload/state/sock.h"

/* Returns the envelope, or -errno. */
int envelope_make(struct sock *sock, int fd);

bool is_envelope(int fd);

/* As transfer_receive. */
struct sock *envelope_open(int envelope, int flags, int *fd, int *extra);

/* Proxies are known by their peer's name too. `prefix` begins with a NUL, to be abstract. */
int peer_name_take(int fd, struct bytes prefix);
bool peer_name_begins(int fd, struct bytes prefix);
