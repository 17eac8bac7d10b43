/* The functions are named as in §5 of the specification. */
#include "proto/crypto/noise.h"

#include <string.h>

enum {
    MESSAGE_COUNT = 3,
};

static const size_t overheads[] = {NOISE_OVERHEAD_1, NOISE_OVERHEAD_2, NOISE_OVERHEAD_3};
static const struct bytes nothing;

static void fail(struct noise *noise, enum noise_fault fault)
{
    if (!noise->fault)
        noise->fault = fault;
}

static bool hash_with(const struct noise *noise, struct bytes data, uint8_t out[HASH_SIZE])
{
    const struct primitives *with = noise->primitives;

    return with->hash_begin() && with->hash_add((struct bytes){noise->hash, HASH_SIZE}) &&
           with->hash_add(data) && with->hash_end(out);
}

static void mix_hash(struct noise *noise, struct bytes data)
{
    if (!noise->fault && !hash_with(noise, data, noise->hash))
        fail(noise, NOISE_BROKEN);
}

/* §4.3, with two outputs. */
static void hkdf(struct noise *noise, struct bytes input, uint8_t first[HASH_SIZE],
                 uint8_t second[HASH_SIZE])
{
    static const uint8_t one = 1, two = 2;
    const struct primitives *with = noise->primitives;
    uint8_t key[HASH_SIZE];

    if (noise->fault)
        return;
    if (!with->hmac(noise->chaining_key, input, nothing, key) ||
        !with->hmac(key, (struct bytes){&one, 1}, nothing, first) ||
        !with->hmac(key, (struct bytes){first, HASH_SIZE}, (struct bytes){&two, 1}, second))
        fail(noise, NOISE_BROKEN);
    explicit_bzero(key, sizeof key);
}

static void mix_key(struct noise *noise, const struct dh_pair *ours, const uint8_t theirs[DH_SIZE])
{
    uint8_t shared[DH_SIZE];

    if (!noise->fault && !noise->primitives->dh(ours->secret, theirs, shared))
        fail(noise, NOISE_LOW_ORDER);
    hkdf(noise, (struct bytes){shared, sizeof shared}, noise->chaining_key, noise->key);
    noise->nonce = 0;
    explicit_bzero(shared, sizeof shared);
}

/* §12.4: 32 bits of zeros, and a big-endian count of 64. */
static void take_nonce(struct noise *noise, uint8_t out[CIPHER_NONCE_SIZE])
{
    memset(out, 0, CIPHER_NONCE_SIZE);
    store32(out + CIPHER_NONCE_SIZE - sizeof noise->nonce, noise->nonce++);
}

static bool has_key(const struct noise *noise)
{
    return noise->messages > 0;
}

static uint8_t *encrypt_and_hash(struct noise *noise, struct bytes plaintext, uint8_t *out)
{
    size_t size = plaintext.size;
    uint8_t nonce[CIPHER_NONCE_SIZE];

    if (noise->fault)
        return out;
    if (has_key(noise)) {
        take_nonce(noise, nonce);
        if (!noise->primitives->seal(noise->key, nonce, (struct bytes){noise->hash, HASH_SIZE},
                                     plaintext, out))
            fail(noise, NOISE_BROKEN);
        size += CIPHER_TAG_SIZE;
    } else {
        bytes_put(out, plaintext);
    }
    mix_hash(noise, (struct bytes){out, size});
    return out + size;
}

/* `out` may be where `sealed` is, and must be while there is no key. */
static void decrypt_and_hash(struct noise *noise, struct bytes sealed, uint8_t *out)
{
    uint8_t associated[HASH_SIZE];
    uint8_t nonce[CIPHER_NONCE_SIZE];

    memcpy(associated, noise->hash, HASH_SIZE);
    mix_hash(noise, sealed);
    if (noise->fault || !has_key(noise))
        return;
    take_nonce(noise, nonce);
    if (!noise->primitives->open(noise->key, nonce, (struct bytes){associated, HASH_SIZE}, sealed,
                                 out))
        fail(noise, NOISE_FORGED);
}

void noise_begin(struct noise *noise, const struct primitives *primitives, bool initiator,
                 struct bytes prologue)
{
    static const uint8_t name[HASH_SIZE] = "Noise_XX_25519_AESGCM_SHA256";

    *noise = (struct noise){.primitives = primitives, .initiator = initiator};
    memcpy(noise->hash, name, HASH_SIZE);
    memcpy(noise->chaining_key, name, HASH_SIZE);
    mix_hash(noise, prologue);
}

static bool may_go_on(struct noise *noise, bool writes)
{
    bool initiators_turn = noise->messages % 2 == 0;

    if (!noise->primitives || noise->messages == MESSAGE_COUNT ||
        writes != (initiators_turn == noise->initiator))
        fail(noise, NOISE_BROKEN);
    return !noise->fault;
}

enum noise_fault noise_write(struct noise *noise, const struct dh_pair *static_key,
                             struct bytes payload, uint8_t *out, size_t *size)
{
    const struct bytes ephemeral = {noise->ephemeral.public_key, DH_SIZE};
    unsigned number = noise->messages + 1;
    uint8_t *at = out;

    if (!may_go_on(noise, true))
        return noise->fault;
    if (number <= 2) { /* e */
        if (!noise->primitives->dh_generate(&noise->ephemeral))
            fail(noise, NOISE_BROKEN);
        at = bytes_put(at, ephemeral);
        mix_hash(noise, ephemeral);
    }
    if (number == 2) /* ee */
        mix_key(noise, &noise->ephemeral, noise->remote_ephemeral);
    if (number >= 2) { /* s, and then es or se */
        at = encrypt_and_hash(noise, (struct bytes){static_key->public_key, DH_SIZE}, at);
        mix_key(noise, static_key, noise->remote_ephemeral);
    }
    *size = (size_t)(encrypt_and_hash(noise, payload, at) - out);
    noise->messages++;
    return noise->fault;
}

enum noise_fault noise_read(struct noise *noise, uint8_t *message, size_t size,
                            struct bytes *payload)
{
    struct bytes rest = {message, size};
    unsigned number = noise->messages + 1;

    if (!may_go_on(noise, false))
        return noise->fault;
    if (size < overheads[noise->messages])
        return noise->fault = NOISE_SHORT;
    if (number <= 2) { /* e */
        bytes_put(noise->remote_ephemeral, bytes_take(&rest, DH_SIZE));
        mix_hash(noise, (struct bytes){noise->remote_ephemeral, DH_SIZE});
    }
    if (number == 2) /* ee */
        mix_key(noise, &noise->ephemeral, noise->remote_ephemeral);
    if (number >= 2) { /* s, and then es or se */
        decrypt_and_hash(noise, bytes_take(&rest, DH_SIZE + CIPHER_TAG_SIZE), noise->remote_static);
        mix_key(noise, &noise->ephemeral, noise->remote_static);
    }
    decrypt_and_hash(noise, rest, message + (size - rest.size));
    *payload = (struct bytes){rest.data, noise->fault ? 0 : size - overheads[noise->messages]};
    noise->messages++;
    return noise->fault;
}

enum noise_fault noise_split(struct noise *noise, uint8_t initiator_key[CIPHER_KEY_SIZE],
                             uint8_t responder_key[CIPHER_KEY_SIZE])
{
    if (noise->messages != MESSAGE_COUNT)
        fail(noise, NOISE_BROKEN);
    hkdf(noise, nothing, initiator_key, responder_key);
    return noise->fault;
}

void noise_end(struct noise *noise)
{
    if (noise->ephemeral.secret)
        noise->primitives->dh_free(noise->ephemeral.secret);
    explicit_bzero(noise, sizeof *noise);
}
