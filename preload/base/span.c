#include "preload/base/span.h"

#include <errno.h>
#include <limits.h>
#include <string.h>

enum {
    FIRST_PAGE_END = 4096,
};

ssize_t span_measure(const struct iovec *pieces, size_t count)
{
    size_t size = 0;

    if (count > IOV_MAX)
        return -EINVAL;
    for (size_t i = 0; i < count; i++) {
        if (pieces[i].iov_len > SSIZE_MAX)
            return -EINVAL;
        size = size_min(size + pieces[i].iov_len, CALL_SIZE_MAX);
    }
    return (ssize_t)size;
}

/* Moves past at most `*size` adjacent octets, and takes them off `*size`. Empty at the end. */
static struct iovec next_piece(struct span *span, size_t *size)
{
    while (span->count > 0 && span->skip == span->pieces->iov_len)
        *span = (struct span){span->pieces + 1, span->count - 1, 0};
    if (span->count == 0)
        return (struct iovec){0};

    struct iovec piece = {(char *)span->pieces->iov_base + span->skip,
                          size_min(*size, span->pieces->iov_len - span->skip)};
    span->skip += piece.iov_len;
    *size -= piece.iov_len;
    return piece;
}

size_t span_take(struct span *span, size_t size, struct iovec *out, size_t *count)
{
    size_t left = size;
    size_t taken = 0;

    while (taken < *count && (out[taken] = next_piece(span, &left)).iov_len > 0)
        taken++;
    *count = taken;
    return size - left;
}

bool span_is_null(struct span span, size_t size)
{
    struct iovec piece = next_piece(&span, &size);

    return piece.iov_len > 0 && (uintptr_t)piece.iov_base < FIRST_PAGE_END;
}

void span_skip(struct span *span, size_t size)
{
    while (next_piece(span, &size).iov_len > 0)
        continue;
}

void span_write(struct span *span, struct bytes from)
{
    for (struct iovec to; (to = next_piece(span, &from.size)).iov_len > 0; from.data += to.iov_len)
        if (to.iov_base != from.data)
            memmove(to.iov_base, from.data, to.iov_len);
}

void span_read(struct span *span, uint8_t *out, size_t size)
{
    for (struct iovec from; (from = next_piece(span, &size)).iov_len > 0; out += from.iov_len)
        memcpy(out, from.iov_base, from.iov_len);
}

void span_clear(struct span *span, size_t size)
{
    for (struct iovec to; (to = next_piece(span, &size)).iov_len > 0;)
        memset(to.iov_base, 0, to.iov_len);
}
