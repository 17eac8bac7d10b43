#include "proto/syn_data.h"

#include "proto/option.h"

#include <string.h>

enum {
    MAGIC_A_SIZE = 4,
    INSPACE_SIZE = 8,
    LOW_BITS = 3, /* Len or CU. Masking them off turns the count of words beside them to octets */
    LEN = 2,
};

/* Tests one layout. `body` is all that is neither magic number nor InSpace option. */
static bool decode_layout(const uint8_t *magic, const uint8_t *inspace, struct bytes body,
                          struct syn_data *out)
{
    size_t sent_payload_size = load16(inspace);
    size_t options_size = load16(inspace + 2) & ~LOW_BITS;
    size_t prefix_size = load16(inspace + 6) & ~LOW_BITS;

    if (load32(magic) != MAGIC_A || (inspace[3] & LOW_BITS) != LEN ||
        load16(inspace + 4) != MAGIC_B || options_size + sent_payload_size != body.size ||
        prefix_size > options_size)
        return false;

    if (out->layout == INSPACE_LAYOUT_TAIL)
        out->payload = bytes_take(&body, sent_payload_size);
    out->prefix = bytes_take(&body, prefix_size);
    out->suffix = bytes_take(&body, options_size - prefix_size);
    if (out->layout == INSPACE_LAYOUT_HEAD)
        out->payload = body;
    return true;
}

enum syn_data_verdict syn_data_decode(struct bytes data, struct syn_data *out)
{
    if (data.size < SYN_DATA_HEADER_SIZE)
        return SYN_DATA_ORDINARY;

    size_t body_size = data.size - SYN_DATA_HEADER_SIZE;
    const uint8_t *tail = data.data + body_size;

    out->layout = INSPACE_LAYOUT_HEAD;
    if (!decode_layout(data.data, data.data + MAGIC_A_SIZE,
                       (struct bytes){data.data + SYN_DATA_HEADER_SIZE, body_size}, out)) {
        out->layout = INSPACE_LAYOUT_TAIL;
        if (!decode_layout(tail + INSPACE_SIZE, tail, (struct bytes){data.data, body_size}, out))
            return SYN_DATA_ORDINARY;
    }
    return options_well_formed(out->prefix) && options_well_formed(out->suffix) ? SYN_DATA_UPGRADED
                                                                                : SYN_DATA_OVERRUN;
}

size_t syn_data_head_options_size(const uint8_t header[SYN_DATA_HEADER_SIZE])
{
    return load16(header + MAGIC_A_SIZE + 2) & ~LOW_BITS;
}

static size_t options_size(const struct syn_data *syn)
{
    return options_padded_size(syn->prefix.size) + options_padded_size(syn->suffix.size);
}

size_t syn_data_size(const struct syn_data *syn)
{
    return SYN_DATA_HEADER_SIZE + options_size(syn) + syn->payload.size;
}

static uint8_t *put_padded(uint8_t *out, struct bytes list)
{
    size_t padded = options_padded_size(list.size);

    memset(bytes_put(out, list), OPTION_NOP, padded - list.size);
    return out + padded;
}

static uint8_t *put_options(uint8_t *out, const struct syn_data *syn)
{
    return put_padded(put_padded(out, syn->prefix), syn->suffix);
}

static uint8_t *put_inspace(uint8_t *out, const struct syn_data *syn)
{
    store16(out, (uint16_t)syn->payload.size);
    store16(out + 2, (uint16_t)(options_size(syn) | LEN));
    store16(out + 4, MAGIC_B);
    store16(out + 6, (uint16_t)options_padded_size(syn->prefix.size));
    return out + INSPACE_SIZE;
}

size_t syn_data_encode(const struct syn_data *syn, uint8_t *out, size_t capacity)
{
    size_t size = syn_data_size(syn);

    if (size > capacity || options_size(syn) > OPTIONS_MAX_SIZE || syn->payload.size > UINT16_MAX)
        return 0;
    if (syn->layout == INSPACE_LAYOUT_HEAD) {
        store32(out, MAGIC_A);
        bytes_put(put_options(put_inspace(out + MAGIC_A_SIZE, syn), syn), syn->payload);
    } else {
        store32(put_inspace(put_options(bytes_put(out, syn->payload), syn), syn), MAGIC_A);
    }
    return size;
}
