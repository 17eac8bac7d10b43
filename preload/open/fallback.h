/* The ends of a handshake other than an upgrade. All under the receiver's lock. */
#pragma once

#include "ipc/encryption.h"
#include "preload/state/sock.h"

/* The daemon has connected the socket as plain TCP. */
void fallback_connected(struct sock *sock, int fd, enum reason reason);

/* The socket is untouched: start the kernel's connect, unless the program requires an upgrade. */
void fallback_to_kernel(struct sock *sock, int fd, enum reason reason);

/* Binds the socket to the port that getsockname has told the program. */
void fallback_keep_port(const struct sock *sock, int fd);

/* In PHASE_RETRYING: sends the first write, once the kernel takes it. */
void fallback_advance(struct sock *sock, int fd);

/* Makes the socket look as the kernel leaves one whose connect has failed. */
void fallback_fail(struct sock *sock, int fd, enum reason reason, int error);

/* Likewise, with the daemon's account of why. */
void fallback_refused(struct sock *sock, int fd, enum reason reason, int error,
                      const struct refusal *refusal);

/* Likewise, for a connect that the program has called off. */
void fallback_abort(struct sock *sock, int fd);

/*
 * The daemon died with the socket in its hands, perhaps in repair mode, which only privilege can
 * end. Puts a new one behind the program's descriptors.
 */
bool fallback_replace_socket(struct sock *sock, int fd);
