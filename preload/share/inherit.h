/* Sockets that this process did not make. */
#pragma once

#include "preload/share/program.h"
#include "preload/state/sock.h"

/* At start-up: takes up all that came through exec. */
void inherit_all(void);

/* What an exec list asked the relay to execute, or NULL. */
const struct program *inherited_program(void);

/* Takes up `sock`, which has come as `fd` with its state. It takes `companion` over. */
bool inherit_socket(struct sock *sock, int fd, int companion);

/*
 * Takes up a descriptor that came with no state, from `holder` if that is known. A listener is
 * served once this process waits on it, or at once if it is `expected` to.
 */
void inherit_unannounced(int fd, pid_t holder, bool expected);

/* Whether a descriptor that came with no state is a connection that this process must encrypt. */
bool inherit_is_below_level(int fd);

/* For one that falls short of this process's level. Its other holders keep it. */
void inherit_refuse(int fd);
