#include "preload/cipher/portable.h"

#include <nettle/gcm.h>
#include <nettle/memops.h>

CLEARS_REGISTERS static void expand(void *context, const uint8_t key[CIPHER_KEY_SIZE])
{
    gcm_aes256_set_key(context, key);
    RETURN_HERE();
}

static void begin(void *context, const struct cipher_text *text)
{
    gcm_aes256_set_iv(context, CIPHER_NONCE_SIZE, text->nonce);
    gcm_aes256_update(context, text->associated.size, text->associated.data);
}

CLEARS_REGISTERS static void encrypt(void *context, const struct cipher_text *text,
                                     uint8_t tag[CIPHER_TAG_SIZE])
{
    begin(context, text);
    gcm_aes256_encrypt(context, text->in.size, text->out, text->in.data);
    gcm_aes256_digest(context, CIPHER_TAG_SIZE, tag);
    RETURN_HERE();
}

CLEARS_REGISTERS static void decrypt(void *context, const struct cipher_text *text,
                                     uint8_t tag[CIPHER_TAG_SIZE])
{
    begin(context, text);
    gcm_aes256_decrypt(context, text->in.size, text->out, text->in.data);
    gcm_aes256_digest(context, CIPHER_TAG_SIZE, tag);
    RETURN_HERE();
}

bool portable_tags_match(const uint8_t a[CIPHER_TAG_SIZE], const uint8_t b[CIPHER_TAG_SIZE])
{
    return memeql_sec(a, b, CIPHER_TAG_SIZE);
}

const struct cipher portable_cipher = {
    "nettle", sizeof(struct gcm_aes256_ctx), expand, encrypt, decrypt, portable_tags_match,
};
