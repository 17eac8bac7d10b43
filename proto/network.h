/* Sets of peers, written NET[:PORT]: "10.0.0.0/8", "[2001:db8::]/32:80", ":443". */
#pragma once

#include "proto/endpoint.h"

#include <stddef.h>

struct network {
    struct endpoint base; /* port 0 is any port */
    uint8_t prefix_bits;  /* of the 128 in the mapped form */
    bool any_address;
};

/* Parses one item of `size` characters. Returns NULL, or what is wrong with it. */
const char *network_parse(struct network *out, const char *text, size_t size);

bool network_contains(const struct network *network, const struct endpoint *peer);
