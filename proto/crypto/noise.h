/*
 * Noise_XX_25519_AESGCM_SHA256, after revision 34 of the Noise Protocol Framework.
 *
 *   -> e
 *   <- e, ee, s, es
 *   -> s, se
 *
 * The first fault sticks: every later call does nothing, and returns it.
 */
#pragma once

#include "proto/crypto/primitives.h"

/* What each message adds to its payload. */
enum {
    NOISE_OVERHEAD_1 = DH_SIZE,
    NOISE_OVERHEAD_2 = 2 * DH_SIZE + 2 * CIPHER_TAG_SIZE,
    NOISE_OVERHEAD_3 = DH_SIZE + 2 * CIPHER_TAG_SIZE,
};

enum noise_fault {
    NOISE_OK,
    NOISE_SHORT,     /* a message is smaller than its overhead */
    NOISE_FORGED,    /* a tag is wrong */
    NOISE_LOW_ORDER, /* a public key gives no shared secret (§12.1) */
    NOISE_BROKEN,    /* a primitive failed, or a call was out of turn */
};

struct noise {
    const struct primitives *primitives;
    enum noise_fault fault;
    bool initiator;
    unsigned messages; /* written or read so far */
    uint32_t nonce;
    uint8_t key[CIPHER_KEY_SIZE];
    uint8_t chaining_key[HASH_SIZE];
    uint8_t hash[HASH_SIZE];
    struct dh_pair ephemeral;
    uint8_t remote_ephemeral[DH_SIZE];
    uint8_t remote_static[DH_SIZE];
};

void noise_begin(struct noise *noise, const struct primitives *primitives, bool initiator,
                 struct bytes prologue);

/*
 * Writes the next message, which is its overhead larger than `payload`, and sets `*size`. A static
 * key is needed only now, so the initiator can choose it late. Message 1 takes NULL.
 */
enum noise_fault noise_write(struct noise *noise, const struct dh_pair *static_key,
                             struct bytes payload, uint8_t *out, size_t *size);

/* Reads the next message, and decrypts its payload in place. */
enum noise_fault noise_read(struct noise *noise, uint8_t *message, size_t size,
                            struct bytes *payload);

/* After message 3: the keys with which the initiator and the responder send. */
enum noise_fault noise_split(struct noise *noise, uint8_t initiator_key[CIPHER_KEY_SIZE],
                             uint8_t responder_key[CIPHER_KEY_SIZE]);

/* Frees the ephemeral key, and wipes the rest. Harmless on a state that is all zeros. */
void noise_end(struct noise *noise);
