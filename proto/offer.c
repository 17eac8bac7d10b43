#include "proto/offer.h"

#include "proto/option.h"

enum {
    DEFAULT_MSS_IPV4 = 536, /* RFC 9293 §3.7.1 */
    DEFAULT_MSS_IPV6 = 1220,
    LEAST_MSS = 88, /* Linux's: below it, a peer could have us send little but headers */
};

static void read_anywhere(struct offer *offer, const struct tcp_option *option)
{
    const struct bytes *data = &option->data;

    if (option->kind == OPTION_MSS && data->size == 2 && load16(data->data) != 0) {
        offer->mss = load16(data->data);
    } else if (option->kind == OPTION_WINDOW_SCALE && data->size == 1) {
        offer->scales_window = true;
        offer->window_scale = (uint8_t)size_min(data->data[0], WINDOW_SCALE_MAX);
    } else if (option->kind == OPTION_SACK_OK && data->size == 0) {
        offer->sack_ok = true;
    }
}

static void read_inner(struct offer *offer, struct bytes list)
{
    struct tcp_option option;

    while (option_next(&list, &option))
        read_anywhere(offer, &option);
}

static void read_outer(struct offer *offer, struct bytes list)
{
    struct tcp_option option;

    while (option_next(&list, &option)) {
        read_anywhere(offer, &option);
        if (option.kind == OPTION_TIMESTAMPS && option.data.size == 8) {
            offer->timestamps = true;
            offer->timestamp = load32(option.data.data);
            offer->timestamp_echo = load32(option.data.data + 4);
        } else if (option.data.size == 2) {
            offer->inspace_o |= option_is_experiment(&option, EXID_INSPACE_O);
            offer->inspace_u |= option_is_experiment(&option, EXID_INSPACE_U);
        }
    }
}

struct offer offer_read(struct bytes outer, const struct syn_data *inner)
{
    struct offer offer = {0};

    if (inner)
        read_inner(&offer, inner->prefix);
    read_outer(&offer, outer);
    if (inner)
        read_inner(&offer, inner->suffix);
    return offer;
}

static uint8_t *put_number(uint8_t *out, uint8_t kind, uint16_t value)
{
    uint8_t data[2];

    store16(data, value);
    return option_put(out, kind, (struct bytes){data, sizeof data});
}

static uint8_t *put_nops(uint8_t *out, size_t count)
{
    while (count-- > 0)
        *out++ = OPTION_NOP;
    return out;
}

static uint8_t *put_timestamps(uint8_t *out, const struct offer *offer)
{
    uint8_t data[8];

    store32(data, offer->timestamp);
    store32(data + 4, offer->timestamp_echo);
    return option_put(out, OPTION_TIMESTAMPS, (struct bytes){data, sizeof data});
}

/* In Linux's order and alignment, which middleboxes are used to. */
struct bytes offer_put(const struct offer *offer, uint8_t out[SEGMENT_OPTIONS_MAX])
{
    uint8_t *at = out;

    if (offer->mss)
        at = put_number(at, OPTION_MSS, offer->mss);
    if (offer->sack_ok != offer->timestamps)
        at = put_nops(at, 2);
    if (offer->sack_ok)
        at = option_put(at, OPTION_SACK_OK, (struct bytes){0});
    if (offer->timestamps)
        at = put_timestamps(at, offer);
    if (offer->scales_window)
        at = option_put(put_nops(at, 1), OPTION_WINDOW_SCALE,
                        (struct bytes){&offer->window_scale, 1});
    if (offer->inspace_o)
        at = put_number(at, OPTION_EXPERIMENT, EXID_INSPACE_O);
    if (offer->inspace_u)
        at = put_number(at, OPTION_EXPERIMENT, EXID_INSPACE_U);
    return (struct bytes){out, (size_t)(at - out)};
}

struct offer offer_answer(const struct offer *ours, const struct offer *syn)
{
    struct offer answer = *ours;

    answer.scales_window &= syn->scales_window;
    answer.sack_ok &= syn->sack_ok;
    answer.timestamps &= syn->timestamps;
    answer.timestamp_echo = syn->timestamp;
    return answer;
}

struct terms offer_agree(const struct offer *ours, const struct offer *theirs,
                         const struct endpoint *peer)
{
    bool scaled = ours->scales_window && theirs->scales_window;
    struct terms terms = {
        .mss = theirs->mss,
        .send_scale = scaled ? theirs->window_scale : 0,
        .receive_scale = scaled ? ours->window_scale : 0,
        .sack = ours->sack_ok && theirs->sack_ok,
        .timestamps = ours->timestamps && theirs->timestamps,
    };

    if (terms.mss == 0)
        terms.mss = endpoint_is_v4(peer) ? DEFAULT_MSS_IPV4 : DEFAULT_MSS_IPV6;
    if (terms.mss < LEAST_MSS)
        terms.mss = LEAST_MSS;
    return terms;
}
