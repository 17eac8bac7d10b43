/*
 * The parsers of key agreement. Input is tried as SYN data, as a first frame, and as the payload of
 * each message. The cipher here checks no tag, so that what lies behind it is reached.
 */
#include "proto/crypto/agreement.h"

#include "proto/crypto/retry.h"
#include "tests/fuzz/fuzzer.h"

#include <stdlib.h>
#include <string.h>

static bool hash_begin(void)
{
    return true;
}

static bool hash_add(struct bytes part)
{
    return part.size <= UINT16_MAX;
}

static bool hash_end(uint8_t *out)
{
    return memset(out, 0, HASH_SIZE);
}

#define UNUSED __attribute__((unused))

static bool hmac(const uint8_t *key UNUSED, struct bytes first UNUSED, struct bytes second UNUSED,
                 uint8_t *out)
{
    return hash_end(out);
}

static bool seal(const uint8_t *key UNUSED, const uint8_t *nonce UNUSED,
                 struct bytes associated UNUSED, struct bytes plaintext, uint8_t *out)
{
    return memset(bytes_put(out, plaintext), 0, CIPHER_TAG_SIZE);
}

static bool open_any(const uint8_t *key UNUSED, const uint8_t *nonce UNUSED,
                     struct bytes associated UNUSED, struct bytes sealed, uint8_t *out)
{
    return memmove(out, sealed.data, sealed.size - CIPHER_TAG_SIZE);
}

static bool dh_generate(struct dh_pair *out)
{
    *out = (struct dh_pair){.secret = malloc(1)};
    return true;
}

static bool dh(struct dh_secret *secret UNUSED, const uint8_t *public_key UNUSED, uint8_t *out)
{
    return hash_end(out);
}

static void dh_free(struct dh_secret *secret)
{
    free(secret);
}

static const struct primitives transparent = {
    hash_begin, hash_add, hash_end, hmac, seal, open_any, dh_generate, dh, .dh_free = dh_free,
};

static void try_as_payload(struct bytes input)
{
    for (unsigned message = 1; message <= 3; message++) {
        uint8_t encoded[KEY_DATA_MAX];
        struct fields fields, again;

        if (fields_decode(input, message, &fields) &&
            !fields_decode((struct bytes){encoded, fields_encode(&fields, encoded)}, message,
                           &again))
            abort();
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct dh_pair host_key;
    const struct agreement_terms terms = {.host_key = &host_key};
    const struct bytes input = {data, size};
    struct syn_data syn = {.suffix = input};
    struct agreement client, server;
    struct agreement_output offer, out;
    struct agreement_peer peer;
    struct session_keys keys;

    try_as_payload(input);
    retry_check(&(struct retry_issuer){.primitives = &transparent}, &(struct endpoint){0}, 0,
                input);
    agreement_answer(&server, &transparent, KEM_PREFERRED, &syn, &terms, &out);
    agreement_end(&server);

    agreement_offer(&client, &transparent, KEM_OFF, &offer);
    if (agreement_hear(&client, &syn, &peer) == AGREEMENT_OK &&
        agreement_confirm(&client, &terms, &out, &keys) != AGREEMENT_OK)
        abort();
    agreement_end(&client);

    syn.suffix = (struct bytes){offer.octets, offer.size};
    if (agreement_answer(&server, &transparent, KEM_OFF, &syn, &terms, &out) != AGREEMENT_OK)
        abort();
    if (agreement_verify(&server, input, &peer, &keys) == AGREEMENT_OK &&
        strpbrk(peer.user, "\n\033"))
        abort();
    return 0;
}
