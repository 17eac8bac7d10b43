/*
 * Only this file reads a cookie, so its layout is no part of the wire profile:
 *
 *   tag:16 | seconds:16 | mss:16 | scales:8 | flags:8 | prefix | 0 | suffix | MAC:80
 *
 * The options are the client's, less their NOPs. The MAC also covers the addresses and ports, the
 * whole time of issue, and the sequence numbers that the echo must have.
 */
#include "proto/server/cookie.h"

#include "proto/filter.h"

#include <string.h>

enum {
    HEAD_SIZE = 8,
    COOKIE_MAC_SIZE = 10,
    COOKIE_MIN_SIZE = HEAD_SIZE + 1 + COOKIE_MAC_SIZE,
    PIECE_HEADER_SIZE = 4, /* kind, length and ExID */
    PIECE_MAX = OPTION_MAX_SIZE - PIECE_HEADER_SIZE,
    MS_PER_SECOND = 1000,

    FLAG_SACK = 0x01,
    FLAG_TIMESTAMPS = 0x02,
    SWITCH_SHIFT = 2,

    LEN_BITS = 3,
    LEN_JUMBO = 2,
};

/* Where and when a cookie is good. */
struct binding {
    struct endpoint client;
    struct endpoint server;
    uint32_t seq;
    uint32_t ack;
    uint64_t issued; /* in seconds */
};

static void sign(const struct responder *responder, const struct binding *binding,
                 struct bytes body, uint8_t mac[MAC_SIZE])
{
    static const uint8_t purpose[] = "echo cookie";
    const struct bytes parts[] = {
        {purpose, sizeof purpose},
        {(const uint8_t *)&binding->client, sizeof binding->client},
        {(const uint8_t *)&binding->server, sizeof binding->server},
        {(const uint8_t *)&binding->seq, sizeof binding->seq},
        {(const uint8_t *)&binding->ack, sizeof binding->ack},
        {(const uint8_t *)&binding->issued, sizeof binding->issued},
        body,
    };

    responder->mac(parts, sizeof parts / sizeof *parts, mac);
}

static uint8_t *put_without_nops(uint8_t *out, struct bytes list)
{
    struct tcp_option option;

    while (option_next(&list, &option))
        out = option_put(out, option.kind, option.data);
    return out;
}

static void put_head(uint8_t *out, uint64_t issued, const struct terms *terms,
                     enum switch_message sent)
{
    store16(out, FILTER_COOKIE_TAG);
    store16(out + 2, (uint16_t)issued);
    store16(out + 4, terms->mss);
    out[6] = (uint8_t)(terms->send_scale << 4 | terms->receive_scale);
    out[7] = (uint8_t)((terms->sack ? FLAG_SACK : 0) | (terms->timestamps ? FLAG_TIMESTAMPS : 0) |
                       sent << SWITCH_SHIFT);
}

static size_t spanned_size(size_t cookie_size)
{
    return cookie_size + (cookie_size + PIECE_MAX - 1) / PIECE_MAX * PIECE_HEADER_SIZE;
}

static uint8_t *put_spanned(uint8_t *out, struct bytes cookie)
{
    while (cookie.size > 0) {
        struct bytes piece = bytes_take(&cookie, PIECE_MAX);

        out[0] = OPTION_EXPERIMENT;
        out[1] = (uint8_t)(PIECE_HEADER_SIZE + piece.size);
        store16(out + 2, EXID_ECHO_COOKIE);
        out = bytes_put(out + PIECE_HEADER_SIZE, piece);
    }
    return out;
}

/* The payload is sent again in frames. In tail layout it comes first, so nothing can be taken. */
static size_t acknowledged_size(const struct syn_u *syn)
{
    if (syn->data.layout == INSPACE_LAYOUT_TAIL)
        return 0;
    return syn->segment->data.size - syn->data.payload.size;
}

/* Completes the cookie in `out->data`, whose body ends at `end`, for a SYN/ACK-U like `data`. */
static void seal(struct answer *out, const struct responder *responder, const struct syn_u *syn,
                 const struct syn_data *data, uint8_t *end)
{
    const struct segment *segment = syn->segment;
    struct syn_data inner = {.prefix = responder->prefix, .suffix = responder->suffix};
    struct offer outer = offer_answer(&responder->offer, &syn->offer);
    struct offer ours = offer_read(offer_put(&outer, out->outer), &inner);
    struct terms terms = offer_agree(&ours, &syn->offer, &segment->source);
    struct binding binding = {
        .client = segment->source,
        .server = segment->destination,
        .seq = segment->seq + 1 + (uint32_t)acknowledged_size(syn),
        .ack = responder->isn + 1 + (uint32_t)syn_data_size(data),
        .issued = responder->now / MS_PER_SECOND,
    };
    uint8_t mac[MAC_SIZE];

    put_head(out->data, binding.issued, &terms, answer_switch_message(responder, syn));
    sign(responder, &binding, (struct bytes){out->data, (size_t)(end - out->data)}, mac);
    memcpy(end, mac, COOKIE_MAC_SIZE);
}

bool cookie_answer(struct answer *out, const struct responder *responder, const struct syn_u *syn)
{
    enum switch_message message = answer_switch_message(responder, syn);

    /* A client that has switched off on its SYN-U has no frame to carry the echo. */
    if (syn->switch_message == SWITCH_CONFIRM)
        return false;

    uint8_t *end = put_without_nops(out->data + HEAD_SIZE, syn->data.prefix);
    *end++ = OPTION_END;
    end = put_without_nops(end, syn->data.suffix);

    struct bytes cookie = {out->data, (size_t)(end - out->data) + COOKIE_MAC_SIZE};
    struct syn_data data = {
        .layout = syn->data.layout,
        .prefix = responder->prefix,
        .suffix = {out->scratch, responder->suffix.size + spanned_size(cookie.size) +
                                     (message == SWITCH_NONE ? 0 : MODE_SWITCH_SIZE)},
    };

    if (syn_data_size(&data) > segment_size(syn->segment))
        return false;
    seal(out, responder, syn, &data, end);
    end = put_spanned(bytes_put(out->scratch, responder->suffix), cookie);
    if (message != SWITCH_NONE)
        mode_switch_put(end, message);

    struct bytes encoded = {out->data, syn_data_encode(&data, out->data, sizeof out->data)};
    return answer_with_data(out, responder, syn, encoded, acknowledged_size(syn)) &&
           segment_size(&out->segment) <= segment_size(syn->segment);
}

/* The options of the frame that begins `data`, if they are all there. */
static struct bytes first_frame_options(struct bytes data)
{
    struct bytes none = {0};

    if (data.size < 2 * sizeof(uint32_t))
        return none;

    uint32_t word = load32(bytes_take(&data, sizeof word).data);
    size_t size = word & ~(uint32_t)LEN_BITS;

    if ((word & LEN_BITS) == LEN_JUMBO)
        bytes_take(&data, sizeof word);
    else if ((word & LEN_BITS) == 1)
        size &= UINT16_MAX;
    else
        return none;
    return size <= data.size ? bytes_take(&data, size) : none;
}

static struct bytes join_pieces(uint8_t *out, struct bytes list)
{
    struct tcp_option option;
    uint8_t *end = out;

    while (option_next(&list, &option) && option_is_experiment(&option, EXID_ECHO_COOKIE)) {
        bytes_take(&option.data, sizeof(uint16_t));
        end = bytes_put(end, option.data);
    }
    return (struct bytes){out, (size_t)(end - out)};
}

static bool is_genuine(const struct responder *responder, const struct segment *echo,
                       struct bytes body, struct bytes claimed)
{
    uint64_t seconds = responder->now / MS_PER_SECOND;
    uint16_t age = (uint16_t)(seconds - load16(body.data + 2));
    struct binding binding = {echo->source, echo->destination, echo->seq, echo->ack, seconds - age};
    uint8_t mac[MAC_SIZE];

    if (age >= COOKIE_LIFE_SECONDS)
        return false;
    sign(responder, &binding, body, mac);
    return mac_equal((struct bytes){mac, COOKIE_MAC_SIZE}, claimed);
}

static struct syn_data split_options(struct bytes lists)
{
    size_t size = 0;

    while (size + 1 < lists.size && lists.data[size] != OPTION_END)
        size += lists.data[size + 1];

    struct syn_data data = {.prefix = bytes_take(&lists, size)};
    bytes_take(&lists, 1);
    data.suffix = lists;
    return data;
}

static struct acceptance recover(struct bytes body, const struct segment *echo, uint16_t window)
{
    const uint8_t *head = bytes_take(&body, HEAD_SIZE).data;
    struct syn_data options = split_options(body);
    struct terms terms = {
        .mss = load16(head + 4),
        .send_scale = head[6] >> 4,
        .receive_scale = head[6] & 0x0F,
        .sack = head[7] & FLAG_SACK,
        .timestamps = head[7] & FLAG_TIMESTAMPS,
    };

    return (struct acceptance){
        .local = echo->destination,
        .peer = echo->source,
        .terms = terms,
        .send_next = echo->ack,
        .receive_next = segment_end(echo),
        .send_window = (uint32_t)echo->window << terms.send_scale,
        .receive_window = window,
        .unread = echo->data,
        .prefix = options.prefix,
        .suffix = options.suffix,
        .received.switch_message = mode_switch_find(options.prefix, options.suffix),
        .sent.switch_message = head[7] >> SWITCH_SHIFT,
    };
}

static void acknowledge(struct answer *out, const struct responder *responder,
                        const struct segment *echo)
{
    const struct acceptance *acceptance = &out->acceptance;
    struct offer timestamps = {
        .timestamps = acceptance->terms.timestamps,
        .timestamp = responder->offer.timestamp,
        .timestamp_echo = offer_read(echo->options, NULL).timestamp,
    };

    out->segment = (struct segment){
        .source = acceptance->local,
        .destination = acceptance->peer,
        .seq = acceptance->send_next,
        .ack = acceptance->receive_next,
        .flags = SEGMENT_ACK,
        .window = (uint16_t)(acceptance->receive_window >> acceptance->terms.receive_scale),
        .options = offer_put(&timestamps, out->outer),
    };
}

bool cookie_accept(struct answer *out, const struct responder *responder,
                   const struct segment *echo, uint64_t *serial)
{
    struct bytes cookie = join_pieces(out->scratch, first_frame_options(echo->data));

    if (cookie.size < COOKIE_MIN_SIZE)
        return false;

    struct bytes body = bytes_take(&cookie, cookie.size - COOKIE_MAC_SIZE);
    if (!is_genuine(responder, echo, body, cookie))
        return false;
    memcpy(serial, cookie.data, sizeof *serial);
    out->acceptance = recover(body, echo, responder->window);
    acknowledge(out, responder, echo);
    return true;
}
