/* This process's room for a record that has left the kernel, and is yet to be read. */
#pragma once

#include "proto/crypto/record.h"

struct held_record {
    uint64_t version; /* of struct shared_held, that this is a copy of */
    bool opened;
    struct record_frame frame; /* once it is opened */
    size_t used;
    uint8_t octets[2 * RECORD_SIZE_MAX]; /* as it came, and then its plaintext */
};

/* NULL if there is no memory. Both are for under the process lock. */
struct held_record *held_record_take(void);
void held_record_give(struct held_record *record); /* wipes it. It may be NULL */
