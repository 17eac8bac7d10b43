/* The five Inner options of encryption: Key, Retry, Rekey, End and Urgent. */
#pragma once

#include "proto/option.h"

enum crypto_option {
    CRYPTO_OPTION_NONE,
    CRYPTO_OPTION_KEY = 0x494B, /* each is its ExID */
    CRYPTO_OPTION_RETRY = 0x4952,
    CRYPTO_OPTION_REKEY = 0x494E,
    CRYPTO_OPTION_END = 0x4945,
    CRYPTO_OPTION_URGENT = 0x4947,
};

enum {
    CRYPTO_OPTION_HEADER_SIZE = 4, /* kind, length and ExID */
    KEY_PIECE_MAX = OPTION_MAX_SIZE - CRYPTO_OPTION_HEADER_SIZE,
    KEY_DATA_MAX = 4096, /* our limit on the suite and the message, once joined */
};

/* The size of the Key options that carry so many octets. */
#define KEY_OPTIONS_SIZE(data_size)                                                                \
    ((data_size) + ((data_size) + KEY_PIECE_MAX - 1) / KEY_PIECE_MAX * CRYPTO_OPTION_HEADER_SIZE)

/* Which of the five this is. They are all hidden from programs once encryption is agreed. */
enum crypto_option crypto_option_of(const struct tcp_option *option);

/* Finds the first such option in `list`. `data`, which may be NULL, gets what follows its ExID. */
bool crypto_option_find(struct bytes list, enum crypto_option which, struct bytes *data);

/* Writes one option with at most KEY_PIECE_MAX octets of data, and returns its end. */
uint8_t *crypto_option_put(uint8_t *out, enum crypto_option which, struct bytes data);

/* Copies `list` without the five, and without padding. `out` may be where it is. Returns a size. */
size_t crypto_options_remove(struct bytes list, uint8_t *out);

/* Splits `data` into as few Key options as will hold it, and returns their end. */
uint8_t *key_options_put(uint8_t *out, struct bytes data);

/*
 * Joins the Key options of `list`, and returns the size of their data. That is 0 if there is none,
 * if it is over the limit, if the list overruns, or if anything but NOPs comes between two of them.
 */
size_t key_options_join(struct bytes list, uint8_t out[KEY_DATA_MAX]);
