/*
 * One AES-256-GCM key, and the cipher that uses it. A key must lie in memory that core dumps leave
 * out (keys.h), and be used by one thread at a time, though any may wipe it.
 */
#pragma once

#include "preload/cipher/cipher.h"

#include <stdatomic.h>
#include <sys/types.h>

struct key {
    uint8_t octets[CIPHER_KEY_SIZE];
    uint64_t serial; /* names these octets in the cache of expanded keys */
    uint32_t rekeys; /* that led to them */
    _Atomic bool wiped;

    uint8_t nonce[CIPHER_NONCE_SIZE]; /* the last that this process used */
    pid_t nonce_pid;
    uint32_t nonce_lineage; /* see lineage() */
};

/* Loads the cipher, if this is the first call to succeed. All below need it. */
bool cipher_load(void);
bool cipher_is_loaded(void);

/* Its last step, for a program that has the cipher linked in. */
bool cipher_adopt(const struct cipher *chosen);

/* In place of memcpy, which would leave a key's octets in a register. */
void key_copy(volatile uint8_t *to, const uint8_t *from);

/* These two are for under the process lock. */
void key_set(struct key *key, const uint8_t octets[CIPHER_KEY_SIZE], uint32_t rekeys);
void key_wipe(struct key *key);

/* Applies Noise's REKEY until it has been applied so many times. False if it has been wiped. */
bool key_advance(struct key *key, uint32_t rekeys);

/*
 * Chooses a nonce that no process has used with this key. Each counts from its own random start,
 * which it chooses again after fork. False if there is no randomness.
 */
bool key_next_nonce(struct key *key, uint8_t out[CIPHER_NONCE_SIZE]);

/* The tag follows the ciphertext. False if the key has been wiped, or the text is not authentic. */
bool key_seal(struct key *key, const struct cipher_text *text);
bool key_open(struct key *key, const struct cipher_text *text);
