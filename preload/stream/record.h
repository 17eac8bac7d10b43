/* Sealing and opening one record (proto/crypto/record.h) at its place in a stream. */
#pragma once

#include "ipc/shared.h"
#include "preload/state/key.h"
#include "proto/crypto/record.h"

/* Encrypts the frame that lies RECORD_HEADER_SIZE into `record`, and writes what surrounds it. */
bool record_seal(struct key *key, const struct record_place *place, uint8_t *record,
                 size_t frame_size);

/* `record` is whole up to its tag. `plaintext` may be where its ciphertext is. False at a fault. */
bool record_open(struct key *key, const struct record_place *place, const uint8_t *record,
                 uint8_t *plaintext, struct record_frame *out);

/* The place that follows a record with these signals. */
struct record_place record_place_after(struct record_place place, unsigned signals);

enum {
    RECORD_UNKNOWN = 0,
    RECORD_MALFORMED = 1,
};

/* The size of the record that `octets` begin, with its trailer; or one of those two. */
static inline size_t record_size(struct bytes octets)
{
    if (octets.size < RECORD_NONCE_OFFSET)
        return RECORD_UNKNOWN;

    size_t frame_size = record_frame_size(octets.data);
    return frame_size ? frame_size + RECORD_OVERHEAD : RECORD_MALFORMED;
}
