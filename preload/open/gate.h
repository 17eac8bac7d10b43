/*
 * What keeps plain connections from a program that requires encryption: a gate on its listener
 * (proto/gate.h), and a look at each connection, for any that came before the gate or that another
 * holder's terms let in.
 */
#pragma once

#include "ipc/encryption.h"
#include "proto/reason.h"

#include <inspace.h>

/*
 * Puts a gate on `fd`, in place of any other if `replace`. A reason means that the listener cannot
 * be served. Some kernels take a filter only with privilege, and it is then left to the daemon.
 */
enum reason gate_raise(int fd, bool replace);

bool gate_is_up(int fd);

/* Resets the connections that came before it, so that poll does not announce them. */
void gate_drain(int fd);

/* Why this process may not have that connection, if so. `identity` is NULL unless it is encrypted.
 */
enum reason gate_judge(enum inspace_encrypt level, struct endpoint local, struct endpoint peer,
                       const struct peer_identity *identity);

/* Resets and closes a connection that the program has not seen. */
void gate_discard(int fd, enum reason reason);

/* In place of a listen or an accept that the library would leave to the kernel. PASS or -errno. */
int gate_stray(int fd);
