#include "proto/crypto/record.h"

#include <string.h>

enum {
    LEN_BITS = 3,
    LEN_REGULAR = 1,
    SIGNAL_COUNT = 3,
};

/* By the number of the signal's bit. */
static const enum crypto_option signal_options[SIGNAL_COUNT] = {
    CRYPTO_OPTION_REKEY,
    CRYPTO_OPTION_END,
    CRYPTO_OPTION_URGENT,
};

const uint8_t record_rekey_nonce[CIPHER_NONCE_SIZE] = {0,    0,    0,    0,    0xFF, 0xFF,
                                                       0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF};

void record_next_nonce(uint8_t nonce[CIPHER_NONCE_SIZE])
{
    do {
        for (int i = CIPHER_NONCE_SIZE - 1; i >= 0 && ++nonce[i] == 0; i--)
            continue;
    } while (memcmp(nonce, record_rekey_nonce, CIPHER_NONCE_SIZE) == 0);
}

size_t record_head_size(unsigned signals, size_t options_size)
{
    return RECORD_FRAME_MIN + (size_t)__builtin_popcount(signals) * CRYPTO_OPTION_HEADER_SIZE +
           options_padded_size(options_size);
}

uint8_t *record_put_head(uint8_t *out, unsigned signals, struct bytes options, size_t payload_size)
{
    size_t size = record_head_size(signals, options.size);
    uint8_t *at = out + RECORD_FRAME_MIN;

    store16(out, (uint16_t)payload_size);
    store16(out + 2, (uint16_t)((size - RECORD_FRAME_MIN) | LEN_REGULAR));
    for (unsigned bit = 0; signals >> bit && bit < SIGNAL_COUNT; bit++) {
        if (signals >> bit & 1)
            at = crypto_option_put(at, signal_options[bit], (struct bytes){0});
    }
    for (at = bytes_put(at, options); at < out + size; at++)
        *at = OPTION_NOP;
    return at;
}

/* 0 if it is no signal. */
static unsigned signal_of(enum crypto_option which)
{
    for (unsigned bit = 0; bit < SIGNAL_COUNT; bit++) {
        if (signal_options[bit] == which)
            return 1U << bit;
    }
    return 0;
}

static bool read_signals(struct bytes list, unsigned *signals)
{
    struct tcp_option option;

    *signals = 0;
    while (option_next(&list, &option)) {
        enum crypto_option which = crypto_option_of(&option);

        if (which == CRYPTO_OPTION_NONE)
            continue;
        if (!signal_of(which) || option.data.size != sizeof(uint16_t))
            return false;
        *signals |= signal_of(which);
    }
    return list.size == 0;
}

bool record_frame_decode(struct bytes plaintext, struct record_frame *out)
{
    if (plaintext.size < RECORD_FRAME_MIN)
        return false;

    const uint8_t *header = bytes_take(&plaintext, RECORD_FRAME_MIN).data;
    size_t options_size = load16(header + 2) & ~LEN_BITS;

    if ((header[3] & LEN_BITS) != LEN_REGULAR || options_size + load16(header) != plaintext.size)
        return false;
    out->options = bytes_take(&plaintext, options_size);
    out->payload = plaintext;
    return read_signals(out->options, &out->signals) &&
           (out->payload.size > 0 || !(out->signals & RECORD_URGENT));
}
