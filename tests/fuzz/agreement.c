/*
 * The parsers of key agreement. Input is tried as SYN data, as a first frame, and as the payload of
 * each message.
 */
#include "proto/crypto/agreement.h"

#include "proto/crypto/retry.h"
#include "tests/fuzz/fuzzer.h"
#include "tests/fuzz/support/transparent.h"

#include <stdlib.h>
#include <string.h>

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
