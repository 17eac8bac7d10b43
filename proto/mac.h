/* The MAC behind both kinds of cookie. Its key is the caller's. */
#pragma once

#include "proto/bytes.h"

#include <stdbool.h>

enum {
    MAC_SIZE = 32,
};

/* Of the parts, joined. */
typedef void mac_function(const struct bytes *parts, size_t count, uint8_t out[MAC_SIZE]);

/* Takes no longer for a near miss. */
static inline bool mac_equal(struct bytes a, struct bytes b)
{
    unsigned difference = a.size != b.size;

    for (size_t i = 0; i < size_min(a.size, b.size); i++)
        difference |= a.data[i] ^ b.data[i];
    return difference == 0;
}
