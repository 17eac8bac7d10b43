/*
 * A *gate* is the filter of a listener that requires encryption. It keeps every SYN from the kernel
 * but those of exempt peers. It stays on the socket, so it holds with no daemon, and for a program
 * without the library.
 */
#pragma once

#include "proto/bytes.h"
#include "proto/filter.h"

enum {
    GATE_KNOCK_MARK = 0x494B4E4B, /* on a SYN from the daemon itself, which may pass */
};

/*
 * Both lists hold struct networks, in which a port is the listener's. A peer is exempt if it is in
 * `except`, or if there is an `only` and it is not in that. False if they are too long.
 */
bool gate_build(struct filter *out, struct bytes only, struct bytes except);

bool filter_is_gate(const struct filter *filter);
