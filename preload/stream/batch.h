/* The records for one system call: laid out in a buffer, filled from the program, and sealed. */
#pragma once

#include "preload/stream/record.h"
#include "preload/stream/sending.h"

enum {
    BATCH_RECORDS_MAX = 15,
    BATCH_SIZE_MAX = BATCH_RECORDS_MAX * RECORD_SIZE_MAX,
    BATCH_URGENT_MAX = 256, /* payload that is sure to fit beside the last of the options */
};

struct batch_record {
    struct bytes options;
    size_t start;
    size_t payload_start;
    size_t payload_size;
};

struct batch {
    unsigned signals; /* of the last record. With any, no other has payload */
    size_t count;
    size_t bound_count; /* once any of it has gone, so many records must follow */
    size_t size;
    struct batch_record records[BATCH_RECORDS_MAX];
};

static inline size_t batch_record_end(const struct batch_record *record)
{
    return record->payload_start + record->payload_size + CIPHER_TAG_SIZE + RECORD_TRAILER_SIZE;
}

static inline unsigned batch_signals(const struct batch *batch, size_t index)
{
    return index + 1 == batch->count ? batch->signals : 0;
}

/* Takes in all of `options`, and as much payload as keeps it near `limit` octets. */
void batch_plan(struct batch *batch, unsigned signals, struct bytes options, size_t payload_size,
                size_t limit);

/*
 * Copies payload to `out`, and shortens the batch to what there was. Only a pipe is consumed.
 * Returns the size of the payload, or -errno.
 */
ssize_t batch_fill(struct batch *batch, const struct sending *call, uint8_t *out);

/* The call has sent this much of it. */
void batch_consume(struct sending *call, size_t payload_size);

bool batch_seal(const struct batch *batch, struct key *key, struct record_place place,
                uint8_t *out);
