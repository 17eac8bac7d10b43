#include "tests/fuzz/support/transparent.h"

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

const struct primitives transparent = {
    hash_begin, hash_add, hash_end, hmac, seal, open_any, dh_generate, dh, .dh_free = dh_free,
};
