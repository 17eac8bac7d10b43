/* A place in a program's iovec array, which is never changed. */
#pragma once

#include "proto/bytes.h"

#include <stdbool.h>
#include <sys/types.h>
#include <sys/uio.h>

enum {
    SPAN_PIECES_MAX = 64,       /* that we put in one system call */
    CALL_SIZE_MAX = 0x7FFFF000, /* the kernel's MAX_RW_COUNT */
};

struct span {
    const struct iovec *pieces;
    size_t count;
    size_t skip; /* within the first piece */
};

/* The octets in an array, up to what one call can move. -EINVAL where the kernel says so. */
ssize_t span_measure(const struct iovec *pieces, size_t count);

/* Describes at most `size` octets in at most `*count` pieces, moves past them, and counts both. */
size_t span_take(struct span *span, size_t size, struct iovec *out, size_t *count);

/* Whether there are octets to move, and the next is at or near NULL. No other bad address can be
 * told. */
bool span_is_null(struct span span, size_t size);

void span_skip(struct span *span, size_t size);

/* Each moves on as it goes. `from` may lie at or ahead of the span's own place. */
void span_write(struct span *span, struct bytes from);
void span_read(struct span *span, uint8_t *out, size_t size);
void span_clear(struct span *span, size_t size);
