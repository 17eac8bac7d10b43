/*
 * Only this file reads a token, so its layout is no part of the wire profile:
 *
 *   seconds:8 | MAC:120
 *
 * The MAC covers the client's address and the whole time of issue.
 */
#include "proto/crypto/retry.h"

#include "proto/mac.h"

enum {
    MS_PER_SECOND = 1000,
};

static bool make_token(const struct retry_issuer *issuer, const struct endpoint *client,
                       uint64_t seconds, uint8_t out[HASH_SIZE])
{
    bool made = issuer->primitives->hmac(
        issuer->secret, (struct bytes){client->address, sizeof client->address},
        (struct bytes){(const uint8_t *)&seconds, sizeof seconds}, out);

    out[0] = (uint8_t)seconds;
    return made;
}

bool retry_issue(const struct retry_issuer *issuer, const struct endpoint *client, uint64_t now_ms,
                 uint8_t out[RETRY_OPTION_SIZE])
{
    uint8_t token[HASH_SIZE];

    if (!make_token(issuer, client, now_ms / MS_PER_SECOND, token))
        return false;
    crypto_option_put(out, CRYPTO_OPTION_RETRY, (struct bytes){token, RETRY_TOKEN_SIZE});
    return true;
}

bool retry_check(const struct retry_issuer *issuer, const struct endpoint *client, uint64_t now_ms,
                 struct bytes suffix)
{
    uint64_t now = now_ms / MS_PER_SECOND;
    uint8_t expected[HASH_SIZE];
    struct bytes token;

    if (!retry_find(suffix, &token) || token.size != RETRY_TOKEN_SIZE)
        return false;

    uint8_t age = (uint8_t)(now - token.data[0]);

    return age < RETRY_LIFE_SECONDS && make_token(issuer, client, now - age, expected) &&
           mac_equal(token, (struct bytes){expected, RETRY_TOKEN_SIZE});
}

bool retry_find(struct bytes suffix, struct bytes *token)
{
    return crypto_option_find(suffix, CRYPTO_OPTION_RETRY, token) && token->size <= RETRY_TOKEN_MAX;
}
