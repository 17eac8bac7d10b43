/*
 * AES-256-GCM, as the module inspace-cipher.so gives it to the library. The module has its own
 * copies of the libraries that do the work, with every symbol hidden, so it shares nothing with a
 * program that uses them too. No call allocates, makes a system call, or leaves a key in a
 * register.
 */
#pragma once

#include "proto/bytes.h"
#include "proto/crypto/suite.h"

#include <stdbool.h>

#define CIPHER_MODULE_NAME "inspace-cipher.so"
#define CIPHER_MODULE_ENTRY "inspace_cipher_1" /* changes with struct cipher */

/* Vector registers go into core dumps and signal frames. */
#if __has_attribute(zero_call_used_regs)
#define CLEARS_REGISTERS __attribute__((noinline, zero_call_used_regs("all")))
#else
#define CLEARS_REGISTERS
#endif

enum {
    CIPHER_CONTEXT_ALIGNMENT = 64,
};

/* `out` may be where `in` is. */
struct cipher_text {
    const uint8_t *nonce;
    struct bytes associated;
    struct bytes in; /* without a tag */
    uint8_t *out;
};

struct cipher {
    const char *name;
    size_t context_size;
    void (*expand)(void *context, const uint8_t key[CIPHER_KEY_SIZE]);

    /* Each gives the tag that belongs to the ciphertext. */
    void (*encrypt)(void *context, const struct cipher_text *text, uint8_t tag[CIPHER_TAG_SIZE]);
    void (*decrypt)(void *context, const struct cipher_text *text, uint8_t tag[CIPHER_TAG_SIZE]);

    /* In constant time. */
    bool (*tags_match)(const uint8_t a[CIPHER_TAG_SIZE], const uint8_t b[CIPHER_TAG_SIZE]);
};

/* Those that this processor can run, fastest first, and then NULL. The last is the portable one. */
typedef const struct cipher *cipher_entry(unsigned rank);
