/* The TCP Data of a SYN-U or SYN/ACK-U, in head (§2.2) or tail (A.4) layout. */
#pragma once

#include "proto/bytes.h"

#include <inspace.h>

#define MAGIC_A 0xD96E85B3U
#define MAGIC_B 0x76C8U

enum {
    SYN_DATA_HEADER_SIZE = 12, /* Magic Number A and the InSpace option */
};

struct syn_data {
    enum inspace_layout layout;
    struct bytes prefix;
    struct bytes suffix;
    struct bytes payload;
};

enum syn_data_verdict {
    SYN_DATA_ORDINARY,
    SYN_DATA_UPGRADED,
    SYN_DATA_OVERRUN, /* Upgraded, but its options overrun their space: drop the segment */
};

/* Applies the tests of §2.3.2.1. When Upgraded, `out` points into `data`. */
enum syn_data_verdict syn_data_decode(struct bytes data, struct syn_data *out);

/* How many octets of options follow this header, if it is one in head layout. */
size_t syn_data_head_options_size(const uint8_t header[SYN_DATA_HEADER_SIZE]);

/* The encoded size, with each option list padded. */
size_t syn_data_size(const struct syn_data *syn);

/* Returns the size written, or 0 if it exceeds `capacity` or the header's fields. */
size_t syn_data_encode(const struct syn_data *syn, uint8_t *out, size_t capacity);
