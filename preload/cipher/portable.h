/* nettle's AES-256-GCM, which runs on any processor. */
#pragma once

#include "preload/cipher/cipher.h"

extern const struct cipher portable_cipher;

bool portable_tags_match(const uint8_t a[CIPHER_TAG_SIZE], const uint8_t b[CIPHER_TAG_SIZE]);

/* After the last call of a function that CLEARS_REGISTERS, lest it become a jump. */
#define RETURN_HERE() __asm__ volatile("" ::: "memory")
