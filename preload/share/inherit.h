/* Sockets that this process did not make. */
#pragma once

#include "preload/state/sock.h"

/* At start-up: takes up all that came through exec. */
void inherit_all(void);

/* What an exec list asked the relay to execute, or "". */
const char *inherited_program(void);

/*
 * Tracks a TCP socket that came with no state. It is on plain TCP, but a listener is served once
 * this process waits on it, or at once if it is `expected` to.
 */
void inherit_plain(int fd, bool expected);
