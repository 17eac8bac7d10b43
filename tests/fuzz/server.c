/*
 * The input is a SYN's data, then option lists for a well-formed SYN-U, then the echo of a cookie.
 * A cookie is never larger than its request, and gives back what state would have kept.
 * Nor is a Retry; and a SYN-U with a key, or with one added, is answered in one packet or not at
 * all.
 */
#include "proto/server/keyed.h"
#include "tests/fuzz/fuzzer.h"
#include "tests/fuzz/support/transparent.h"
#include "tests/unit/server/listener.h"

#include <stdlib.h>
#include <string.h>

static struct answer kept;
static struct answer cookie;
static struct answer echoed;

static bool same_options(struct bytes a, struct bytes b)
{
    struct tcp_option in_a;
    struct tcp_option in_b;

    while (option_next(&a, &in_a))
        if (!option_next(&b, &in_b) || in_a.kind != in_b.kind || in_a.data.size != in_b.data.size ||
            memcmp(in_a.data.data, in_b.data.data, in_a.data.size) != 0)
            return false;
    return !option_next(&b, &in_b);
}

static void check_cookie(const struct responder *responder, const struct segment *syn)
{
    const struct acceptance *expected = &kept.acceptance;
    const struct acceptance *actual = &echoed.acceptance;
    struct segment echo = echo_of(&cookie.segment);
    uint64_t serial;

    if (segment_size(&cookie.segment) > segment_size(syn) ||
        !cookie_accept(&echoed, responder, &echo, &serial) ||
        memcmp(&actual->terms, &expected->terms, sizeof actual->terms) != 0 ||
        !same_options(actual->prefix, expected->prefix) ||
        !same_options(actual->suffix, expected->suffix))
        abort();
}

static void try_key(const struct responder *responder, const struct syn_u *syn)
{
    static const struct dh_pair host_key;
    static struct answer answer;
    const struct key_holder holder = {&transparent, &host_key, KEM_PREFERRED, true};
    const struct retry_issuer issuer = {.primitives = &transparent};
    struct agreement agreement;

    if (keyed_retry(&answer, responder, syn, &issuer) &&
        segment_size(&answer.segment) > segment_size(syn->segment))
        abort();
    if (keyed_answer(&answer, responder, syn, &holder, &agreement) != AGREEMENT_OK)
        return;
    if (answer.acceptance.unread.size > 0 || answer.acceptance.early ||
        answer.segment.options.size + answer.segment.data.size > responder->path_mss ||
        crypto_option_find(answer.acceptance.suffix, CRYPTO_OPTION_KEY, NULL))
        abort();
    agreement_end(&agreement);
}

/* However it is cut, the first frame never asks for more than its buffer holds. */
static void try_first_frame(struct bytes stream)
{
    struct bytes begun = {stream.data, 0};

    for (int wanted; begun.size < stream.size && (wanted = keyed_frame_wants(begun)) > 0;
         begun.size++)
        if (begun.size + (size_t)wanted > AGREEMENT_FRAME_MAX)
            abort();
}

static void try_syn(const struct responder *responder, struct bytes data)
{
    struct segment segment = sample_syn(data);
    struct syn_u syn;

    if (opening_classify(&segment, &syn) != OPENING_SYN_U)
        return;
    if (!answer_syn_u(&kept, responder, &syn) || kept.segment.ack != segment_end(&segment))
        abort();
    if (cookie_answer(&cookie, responder, &syn))
        check_cookie(responder, &segment);
    if (keyed_is_offered(&syn))
        try_key(responder, &syn);
}

static struct bytes with_key(struct bytes suffix)
{
    static uint8_t joined[SEGMENT_MAX_SIZE];
    static const uint8_t message[1 + DH_SIZE] = {SUITE_ID};
    uint8_t *end = bytes_put(joined, bytes_take(&suffix, SEGMENT_MAX_SIZE / 2));

    end = key_options_put(end, (struct bytes){message, sizeof message});
    return (struct bytes){joined, (size_t)(end - joined)};
}

static void try_lists(const struct responder *responder, uint8_t choice, struct bytes lists)
{
    static uint8_t data[SEGMENT_MAX_SIZE / 2];
    struct syn_data syn = {.layout = choice & 1, .prefix = bytes_take(&lists, choice / 2)};

    syn.suffix = lists;
    try_syn(responder, (struct bytes){data, syn_data_encode(&syn, data, sizeof data)});
    syn.suffix = with_key(lists);
    try_syn(responder, (struct bytes){data, syn_data_encode(&syn, data, sizeof data)});
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct responder responder = sample_responder();
    struct segment echo = sample_syn((struct bytes){data, size_min(size, SEGMENT_MAX_SIZE / 2)});
    uint64_t serial;

    responder.fast_open = true;
    try_syn(&responder, echo.data);
    try_first_frame(echo.data);
    if (size > 0)
        try_lists(&responder, data[0], (struct bytes){data + 1, size - 1});
    if (cookie_accept(&echoed, &responder, &echo, &serial))
        abort();
    return 0;
}
