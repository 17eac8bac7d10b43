#include "proto/server/keyed.h"

enum {
    PADDING_MAX = 2 * 3, /* each list is padded to whole words */
};

bool keyed_is_offered(const struct syn_u *syn)
{
    return crypto_option_find(syn->data.suffix, CRYPTO_OPTION_KEY, NULL);
}

bool keyed_answer_fits(const struct responder *responder, const struct syn_u *syn, bool with_kem)
{
    struct offer offer = offer_answer(&responder->offer, &syn->offer);
    uint8_t outer[SEGMENT_OPTIONS_MAX];
    size_t size = SYN_DATA_HEADER_SIZE + responder->prefix.size + responder->suffix.size +
                  MODE_SWITCH_SIZE + PADDING_MAX +
                  (with_kem ? AGREEMENT_ANSWER_MAX : AGREEMENT_ANSWER_CLASSIC_MAX);

    return offer_put(&offer, outer).size + size <= responder->path_mss &&
           size <= syn->segment->window;
}

static struct bytes visible_options(uint8_t *out, struct bytes list)
{
    return (struct bytes){out, crypto_options_remove(list, out)};
}

static enum agreement_result put_answer(struct answer *out, const struct responder *responder,
                                        const struct syn_u *syn, struct bytes suffix)
{
    struct syn_data data = {
        .layout = syn->data.layout, .prefix = responder->prefix, .suffix = suffix};
    struct bytes encoded = {out->data, syn_data_encode(&data, out->data, sizeof out->data)};
    struct acceptance *acceptance = &out->acceptance;

    if (encoded.size == 0 ||
        !answer_with_data(out, responder, syn, encoded, syn->segment->data.size))
        return AGREEMENT_BROKEN;
    acceptance->prefix = visible_options(out->scratch, syn->data.prefix);
    acceptance->suffix = visible_options(out->scratch + acceptance->prefix.size, syn->data.suffix);
    return AGREEMENT_OK;
}

enum agreement_result keyed_answer(struct answer *out, const struct responder *responder,
                                   const struct syn_u *syn, const struct key_holder *holder,
                                   struct agreement *agreement)
{
    bool kem_fits = keyed_answer_fits(responder, syn, true);

    /* A client that has already switched off would send no frames, and so no records. */
    if (syn->data.payload.size > 0 || syn->fast_open || syn->switch_message == SWITCH_CONFIRM)
        return AGREEMENT_MALFORMED;
    if (!keyed_answer_fits(responder, syn, false))
        return AGREEMENT_BROKEN;
    if (!kem_fits && holder->kem == KEM_REQUIRED)
        return AGREEMENT_NO_KEM;

    uint8_t *end = bytes_put(out->scratch, responder->suffix);
    if (syn->switch_message == SWITCH_REQUEST)
        end = mode_switch_put(end, SWITCH_REFUSE);

    struct agreement_terms terms = {
        .host_key = holder->host_key,
        .prefix = responder->prefix,
        .suffix = {out->scratch, (size_t)(end - out->scratch)},
        .wants_end = holder->wants_end,
        .port = syn->segment->destination.port,
    };
    struct agreement_output key;
    enum agreement_result result = agreement_answer(
        agreement, holder->primitives, kem_fits ? holder->kem : KEM_OFF, &syn->data, &terms, &key);

    if (result != AGREEMENT_OK)
        return result;
    bytes_put(end, (struct bytes){key.octets, key.size});
    result =
        put_answer(out, responder, syn, (struct bytes){out->scratch, terms.suffix.size + key.size});
    if (result != AGREEMENT_OK)
        agreement_end(agreement);
    return result;
}

bool keyed_retry(struct answer *out, const struct responder *responder, const struct syn_u *syn,
                 const struct retry_issuer *issuer)
{
    struct syn_data data = {.layout = syn->data.layout,
                            .suffix = {out->scratch, RETRY_OPTION_SIZE}};

    if (!retry_issue(issuer, &syn->segment->source, responder->now, out->scratch))
        return false;

    struct bytes encoded = {out->data, syn_data_encode(&data, out->data, sizeof out->data)};
    return answer_with_data(out, responder, syn, encoded, syn->segment->data.size) &&
           segment_size(&out->segment) <= segment_size(syn->segment);
}

int keyed_frame_wants(struct bytes begun)
{
    if (begun.size < AGREEMENT_FRAME_HEADER_SIZE)
        return (int)(AGREEMENT_FRAME_HEADER_SIZE - begun.size);

    size_t size = agreement_frame_size(begun.data);
    return size < begun.size ? -1 : (int)(size - begun.size);
}
