/* intel-ipsec-mb's AES-256-GCM for x86-64, which is at least twice as fast as the portable one. */
#pragma once

#include "preload/cipher/cipher.h"

enum {
    X86_CIPHERS_MAX = 2,
};

/* Lists those that this processor can run, fastest first, and returns how many. */
unsigned x86_ciphers(const struct cipher *out[X86_CIPHERS_MAX]);
