/* Opens copies of the records that are still in the kernel. Under the receiver's lock. */
#pragma once

#include "preload/state/keys.h"
#include "preload/stream/record.h"
#include "preload/stream/wire.h"

/* Start it with the first five, and the rest zero. */
struct lookahead {
    struct wire wire;
    struct record_place place; /* of the next record */
    struct bytes taken;        /* what comes before the kernel's octets */
    size_t offset;             /* of the next record, in those two together */
    size_t peek_max;           /* how far into the kernel's octets it may look */

    uint8_t *octets;
    size_t size;
    size_t peek_size;
    bool stopped_short;      /* of what the kernel has: at an urgent mark, so before a trailer */
    struct keys *later_keys; /* for what follows a Rekey */
};

/* The frame lasts until the next call. False if there is no more, or it is not authentic. */
bool lookahead_next(struct lookahead *ahead, struct record_frame *out);

void lookahead_end(struct lookahead *ahead);

/* A copy that goes on from where `ahead` is, and is ended separately. */
struct lookahead lookahead_branch(const struct lookahead *ahead);

/* Whether it has an Urgent record, which makes an earlier urgent octet ordinary. Ends it. */
bool lookahead_finds_urgent(struct lookahead ahead);
