/* Suite 1: Noise_XX_25519_AESGCM_SHA256, with ML-KEM-768 beside it. Sizes are in octets. */
#pragma once

#include <stdint.h>

enum {
    SUITE_ID = 1,

    DH_SIZE = 32, /* a public key, a private key or a shared secret */
    HASH_SIZE = 32,
    CIPHER_KEY_SIZE = 32,
    CIPHER_NONCE_SIZE = 12,
    CIPHER_TAG_SIZE = 16,
    KEM_KEY_SIZE = 1184,
    KEM_CIPHERTEXT_SIZE = 1088,
    KEM_SECRET_SIZE = 32,

    USER_NAME_MAX = 255, /* our limit on the User field */
};

/* What one end has from a key agreement. Whoever holds a copy wipes it. */
struct session_keys {
    uint8_t send[CIPHER_KEY_SIZE];
    uint8_t receive[CIPHER_KEY_SIZE];
    uint8_t session_id[HASH_SIZE]; /* the same at both ends, and no secret */
};
