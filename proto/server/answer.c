#include "proto/server/answer.h"

enum {
    FAST_OPEN_COOKIE_SIZE = 8,
    ADDED_OPTIONS_MAX = MODE_SWITCH_SIZE + 2 + FAST_OPEN_COOKIE_SIZE,
};

enum switch_message answer_switch_message(const struct responder *responder,
                                          const struct syn_u *syn)
{
    struct mode_switch state = {
        .wanted = responder->wants_switch,
        .keep_framed = responder->keeps_frames,
    };

    mode_switch_received(&state, syn->switch_message);
    return mode_switch_due(&state);
}

static struct acceptance accept_answered(const struct segment *answer, const struct syn_u *syn)
{
    struct syn_data inner;
    bool upgraded = syn_data_decode(answer->data, &inner) == SYN_DATA_UPGRADED;
    struct offer ours = offer_read(answer->options, upgraded ? &inner : NULL);

    return (struct acceptance){
        .local = answer->source,
        .peer = answer->destination,
        .terms = offer_agree(&ours, &syn->offer, &answer->destination),
        .send_next = segment_end(answer),
        .receive_next = answer->ack,
        .send_window = syn->segment->window, /* RFC 7323 §2.2: never scaled when SYN=1 */
        .receive_window = answer->window,
        .unacknowledged = answer->data,
    };
}

bool answer_with_data(struct answer *out, const struct responder *responder,
                      const struct syn_u *syn, struct bytes data, size_t acknowledged)
{
    struct offer offer = offer_answer(&responder->offer, &syn->offer);

    out->segment = (struct segment){
        .source = syn->segment->destination,
        .destination = syn->segment->source,
        .seq = responder->isn,
        .ack = syn->segment->seq + 1 + (uint32_t)acknowledged,
        .flags = SEGMENT_SYN | SEGMENT_ACK,
        .window = responder->window,
        .options = offer_put(&offer, out->outer),
        .data = data,
    };
    out->acceptance = accept_answered(&out->segment, syn);

    /* §2.3.1.3: TCP Data needs window, whatever it holds. */
    return out->segment.options.size + data.size <= responder->path_mss &&
           data.size <= syn->segment->window;
}

/* RFC 7413 §4.1.2. Either finds the client's cookie valid, or writes the one that would be. */
static uint8_t *settle_fast_open(uint8_t *out, const struct responder *responder,
                                 const struct syn_u *syn, bool *valid)
{
    static const uint8_t purpose[] = "fast open";
    const struct segment *segment = syn->segment;
    const struct bytes parts[] = {
        {purpose, sizeof purpose},
        {segment->source.address, sizeof segment->source.address},
        {segment->destination.address, sizeof segment->destination.address},
    };
    uint8_t mac[MAC_SIZE];
    struct bytes cookie = {mac, FAST_OPEN_COOKIE_SIZE};

    responder->mac(parts, sizeof parts / sizeof *parts, mac);
    *valid = mac_equal(cookie, syn->fast_open_cookie);
    return *valid ? out : option_put(out, OPTION_FAST_OPEN, cookie);
}

static void describe_streams(struct acceptance *acceptance, const struct syn_u *syn,
                             enum switch_message sent)
{
    bool tail = syn->data.layout == INSPACE_LAYOUT_TAIL;
    uint32_t payload = (uint32_t)syn->data.payload.size;

    acceptance->unread = syn->data.payload;
    acceptance->prefix = syn->data.prefix;
    acceptance->suffix = syn->data.suffix;

    /* A.4: SPS#1 also counts the bare octets that come before the first frame. */
    acceptance->received = (struct stream_start){
        .payload = payload,
        .bare = tail ? payload : 0,
        .shifted = tail,
        .switch_message = syn->switch_message,
    };
    acceptance->sent = (struct stream_start){.shifted = tail, .switch_message = sent};
}

bool answer_syn_u(struct answer *out, const struct responder *responder, const struct syn_u *syn)
{
    enum switch_message message = answer_switch_message(responder, syn);
    bool early = false;

    if (responder->suffix.size > sizeof out->scratch - ADDED_OPTIONS_MAX)
        return false;

    uint8_t *end = bytes_put(out->scratch, responder->suffix);
    if (message != SWITCH_NONE)
        end = mode_switch_put(end, message);
    if (responder->fast_open && syn->fast_open)
        end = settle_fast_open(end, responder, syn, &early);

    struct syn_data data = {
        .layout = syn->data.layout,
        .prefix = responder->prefix,
        .suffix = {out->scratch, (size_t)(end - out->scratch)},
    };
    struct bytes encoded = {out->data, syn_data_encode(&data, out->data, sizeof out->data)};

    if (encoded.size == 0 ||
        !answer_with_data(out, responder, syn, encoded, syn->segment->data.size))
        return false;
    describe_streams(&out->acceptance, syn, message);
    out->acceptance.early = early;
    return true;
}
