/* Retry: a server that is short of room or time first has a client prove its address. */
#pragma once

#include "proto/crypto/options.h"
#include "proto/crypto/primitives.h"
#include "proto/endpoint.h"

enum {
    RETRY_TOKEN_MAX = 32,  /* of any server's */
    RETRY_TOKEN_SIZE = 16, /* of ours */
    RETRY_OPTION_SIZE = CRYPTO_OPTION_HEADER_SIZE + RETRY_TOKEN_SIZE,
    RETRY_LIFE_SECONDS = 30,
};

struct retry_issuer {
    const struct primitives *primitives;
    uint8_t secret[HASH_SIZE]; /* random */
};

/*
 * Writes a Retry option, which is smaller than the Key option of any offer. Its token is good from
 * any port of the client's address. `now_ms` is on a clock that never goes back.
 */
bool retry_issue(const struct retry_issuer *issuer, const struct endpoint *client, uint64_t now_ms,
                 uint8_t out[RETRY_OPTION_SIZE]);

/* Whether a SYN-U's suffix options have an unexpired token that was issued to this address. */
bool retry_check(const struct retry_issuer *issuer, const struct endpoint *client, uint64_t now_ms,
                 struct bytes suffix);

/* The token among suffix options, to be sent back as it is. False if none, or if it is too long. */
bool retry_find(struct bytes suffix, struct bytes *token);
