/* Values that nobody else can predict, from a key that lives and dies with the process. */
#pragma once

#include "proto/bytes.h"
#include "proto/endpoint.h"

enum {
    SECRET_MAC_SIZE = 32,
};

/* HMAC-SHA-256 of the parts, joined. The first part should name the purpose. */
void secret_mac(const struct bytes *parts, size_t count, uint8_t out[SECRET_MAC_SIZE]);

struct clocks {
    uint32_t isn;              /* RFC 6528: rises with time, so TIME_WAIT accepts a new SYN */
    uint32_t timestamp_offset; /* add milliseconds of CLOCK_MONOTONIC, as uv_now counts them */
};

struct clocks secret_clocks(const struct endpoint *local, const struct endpoint *peer);
