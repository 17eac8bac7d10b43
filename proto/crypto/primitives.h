/* The cryptography that key agreement is given. Any function may fail, with false or NULL. */
#pragma once

#include "proto/bytes.h"
#include "proto/crypto/suite.h"

#include <stdbool.h>

/* Private keys, in whatever form the table's maker finds fastest. */
struct dh_secret;
struct kem_secret;

struct dh_pair {
    struct dh_secret *secret;
    uint8_t public_key[DH_SIZE];
};

struct primitives {
    /* SHA-256 and HMAC-SHA-256. `out` may be one of the inputs. */
    bool (*hash_begin)(void);
    bool (*hash_add)(struct bytes part);
    bool (*hash_end)(uint8_t out[HASH_SIZE]);
    bool (*hmac)(const uint8_t key[HASH_SIZE], struct bytes first, struct bytes second,
                 uint8_t out[HASH_SIZE]);

    /* AES-256-GCM. The tag follows the ciphertext, and `out` may be where the input is. */
    bool (*seal)(const uint8_t key[CIPHER_KEY_SIZE], const uint8_t nonce[CIPHER_NONCE_SIZE],
                 struct bytes associated, struct bytes plaintext, uint8_t *out);
    bool (*open)(const uint8_t key[CIPHER_KEY_SIZE], const uint8_t nonce[CIPHER_NONCE_SIZE],
                 struct bytes associated, struct bytes sealed, uint8_t *out);

    /* X25519. Each pair is new, and `dh` fails for a point of low order. */
    bool (*dh_generate)(struct dh_pair *out);
    bool (*dh)(struct dh_secret *secret, const uint8_t public_key[DH_SIZE], uint8_t out[DH_SIZE]);
    void (*dh_free)(struct dh_secret *secret);

    /* ML-KEM-768. All four are NULL where there is none. */
    struct kem_secret *(*kem_generate)(uint8_t key[KEM_KEY_SIZE]);
    bool (*kem_encapsulate)(const uint8_t key[KEM_KEY_SIZE],
                            uint8_t ciphertext[KEM_CIPHERTEXT_SIZE], uint8_t out[KEM_SECRET_SIZE]);
    bool (*kem_decapsulate)(struct kem_secret *secret,
                            const uint8_t ciphertext[KEM_CIPHERTEXT_SIZE],
                            uint8_t out[KEM_SECRET_SIZE]);
    void (*kem_free)(struct kem_secret *secret);
};
