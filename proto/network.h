/* Sets of peers, written NET[:PORT]: "10.0.0.0/8", "[2001:db8::]/32:80", ":443". */
#pragma once

#include "proto/endpoint.h"

#include <stddef.h>

enum {
    NETWORK_TEXT_SIZE = ENDPOINT_TEXT_SIZE + sizeof("/128"),
};

struct network {
    struct endpoint base; /* port 0 is any port */
    uint8_t prefix_bits;  /* of the 128 in the mapped form */
    bool any_address;
};

/* Parses one item of `size` characters. Returns NULL, or what is wrong with it. */
const char *network_parse(struct network *out, const char *text, size_t size);

bool network_contains(const struct network *network, const struct endpoint *peer);

/*
 * "::1:8080" is an address, but whoever wrote it may have meant [::1]:8080. If `text` is of that
 * form, returns true and that other reading.
 */
bool network_other_reading(struct network *out, const char *text);

/* In the form that has one reading. Returns `out`. */
char *network_format(const struct network *network, char out[NETWORK_TEXT_SIZE]);
