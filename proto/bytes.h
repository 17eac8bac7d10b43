/* A view of octets that someone else owns, and big-endian fields at any alignment. */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct bytes {
    const uint8_t *data;
    size_t size;
};

/* Splits off the first `size` octets, or as many as there are. */
static inline struct bytes bytes_take(struct bytes *from, size_t size)
{
    struct bytes taken = {from->data, size < from->size ? size : from->size};

    if (taken.size > 0) {
        from->data += taken.size;
        from->size -= taken.size;
    }
    return taken;
}

/* Copies `from` to `out`, and returns the end of the copy. */
static inline uint8_t *bytes_put(uint8_t *out, struct bytes from)
{
    if (from.size > 0)
        __builtin_memcpy(out, from.data, from.size);
    return out + from.size;
}

static inline size_t size_min(size_t a, size_t b)
{
    return a < b ? a : b;
}

static inline uint16_t load16(const uint8_t *at)
{
    return (uint16_t)(at[0] << 8 | at[1]);
}

static inline uint32_t load32(const uint8_t *at)
{
    return (uint32_t)load16(at) << 16 | load16(at + 2);
}

static inline void store16(uint8_t *at, uint16_t value)
{
    at[0] = (uint8_t)(value >> 8);
    at[1] = (uint8_t)value;
}

static inline void store32(uint8_t *at, uint32_t value)
{
    store16(at, (uint16_t)(value >> 16));
    store16(at + 2, (uint16_t)value);
}
