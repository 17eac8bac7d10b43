/*
 * The layout of an encrypted stream. Nothing here needs a cipher, or any of key agreement.
 *
 *   Length:16 | Nonce:96 | ciphertext | Tag:128 | Trailer:8
 *
 * The plaintext is one regular frame of Length octets. The trailer is sent as zero, and never read.
 */
#pragma once

#include "proto/crypto/options.h"
#include "proto/crypto/suite.h"

enum {
    RECORD_NONCE_OFFSET = 2,
    RECORD_HEADER_SIZE = RECORD_NONCE_OFFSET + CIPHER_NONCE_SIZE,
    RECORD_TRAILER_SIZE = 1,
    RECORD_OVERHEAD = RECORD_HEADER_SIZE + CIPHER_TAG_SIZE + RECORD_TRAILER_SIZE,
    RECORD_FRAME_MIN = 4, /* the frame's header */
    RECORD_FRAME_MAX = 16384,
    RECORD_SIZE_MAX = RECORD_FRAME_MAX + RECORD_OVERHEAD,
    RECORD_ASSOCIATED_SIZE = 10,
    RECORD_REKEY_INTERVAL = 1 << 20, /* the most records that one key may seal */
};

/* The options that are said of a record, as a mask. */
enum record_signal {
    RECORD_REKEY = 1 << 0,  /* the records after this one have the next key */
    RECORD_END = 1 << 1,    /* the sender will write no more */
    RECORD_URGENT = 1 << 2, /* the last octet of payload is urgent */
};

struct record_frame {
    unsigned signals;
    struct bytes options; /* when decoded: all of them, with the signals and padding */
    struct bytes payload;
};

/*
 * Noise's REKEY: the next key is the ciphertext, less its tag, of CIPHER_KEY_SIZE zeros under this
 * nonce with no associated data.
 */
extern const uint8_t record_rekey_nonce[CIPHER_NONCE_SIZE];

static inline void record_put_header(uint8_t out[RECORD_HEADER_SIZE], size_t frame_size,
                                     const uint8_t nonce[CIPHER_NONCE_SIZE])
{
    store16(out, (uint16_t)frame_size);
    bytes_put(out + RECORD_NONCE_OFFSET, (struct bytes){nonce, CIPHER_NONCE_SIZE});
}

/* The Length in a record's first two octets, or 0 if it is out of range, which is a fault. */
static inline size_t record_frame_size(const uint8_t *header)
{
    size_t size = load16(header);

    return size >= RECORD_FRAME_MIN && size <= RECORD_FRAME_MAX ? size : 0;
}

/* Each direction numbers its records from 0, and goes on through a Rekey. */
static inline void record_put_associated(uint8_t out[RECORD_ASSOCIATED_SIZE], uint64_t number,
                                         size_t frame_size)
{
    store32(out, (uint32_t)(number >> 32));
    store32(out + 4, (uint32_t)number);
    store16(out + 8, (uint16_t)frame_size);
}

/* Counts on from a random start, and steps over record_rekey_nonce. Call it before each use. */
void record_next_nonce(uint8_t nonce[CIPHER_NONCE_SIZE]);

/* The size of a frame's header, signals, other options and padding. Payload may fill the rest. */
size_t record_head_size(unsigned signals, size_t options_size);

/* Writes those, and returns their end. With the payload they must fit RECORD_FRAME_MAX. */
uint8_t *record_put_head(uint8_t *out, unsigned signals, struct bytes options, size_t payload_size);

/*
 * Takes a record's plaintext apart. False, which is a fault, unless it is exactly one regular frame
 * whose options are well formed, with no Key or Retry, no data in a signal, and payload if Urgent.
 */
bool record_frame_decode(struct bytes plaintext, struct record_frame *out);
