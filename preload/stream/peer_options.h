/* The options in the peer's SYN data, kept for the program. */
#pragma once

#include "preload/state/sock.h"

void peer_options_keep(struct sock *sock, const uint8_t *lists, size_t prefix_size,
                       size_t suffix_size);

/* From the prefix and then the suffix options, without padding. */
bool peer_options_read(const struct sock *sock, size_t offset, void *out, size_t size);
