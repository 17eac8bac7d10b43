/*
 * Only one of the processes that share a connecting socket reads the daemon's reply. It leaves the
 * keys on the channel, which the others hold for as long as they hold the socket unawares.
 */
#pragma once

#include "preload/state/sock.h"

/* Before the phase says that it is connected. */
void left_keys_put(const struct sock *sock);

/* Whether this process has yet to take them. */
bool left_keys_are_due(const struct sock *sock);

/* Under the process lock, once the cipher is loaded. They stay there for the rest. */
void left_keys_take(struct sock *sock);
