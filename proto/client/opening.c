#include "proto/client/opening.h"

#include "proto/crypto/retry.h"

#include <string.h>

enum {
    FRAME_HEADER = 4,
    FRAME_LEN = 1,
};

struct bytes opening_put_suffix(uint8_t *out, struct bytes suffix, const struct own_options *own)
{
    uint8_t *end = bytes_put(out, suffix);

    if (own->fast_open) /* §2.3.1.1: never as an Outer option */
        end = option_put(end, OPTION_FAST_OPEN, own->fast_open_cookie);
    if (own->requests_switch)
        end = mode_switch_put(end, SWITCH_REQUEST);
    end = bytes_put(end, own->key);
    memset(end, OPTION_NOP, COOKIE_ROOM);
    _Static_assert(CRYPTO_OPTION_HEADER_SIZE + RETRY_TOKEN_MAX <= COOKIE_ROOM, "a token fits");
    if (own->retry_token.data)
        crypto_option_put(end, CRYPTO_OPTION_RETRY, own->retry_token);
    return (struct bytes){out, (size_t)(end - out) + COOKIE_ROOM};
}

bool opening_has_echo_cookie(const struct syn_data *syn_ack)
{
    struct bytes list = syn_ack->suffix;
    struct tcp_option option;

    while (option_next(&list, &option))
        if (option_is_experiment(&option, EXID_ECHO_COOKIE))
            return true;
    return false;
}

struct bytes opening_fast_open_cookie(const struct syn_data *syn_ack)
{
    struct bytes lists[] = {syn_ack->prefix, syn_ack->suffix};
    struct bytes cookie = {0};
    struct tcp_option option;

    for (size_t i = 0; i < 2; i++)
        while (option_next(&lists[i], &option))
            if (option.kind == OPTION_FAST_OPEN && option.data.size >= FAST_OPEN_COOKIE_MIN &&
                option.data.size <= FAST_OPEN_COOKIE_MAX)
                cookie = option.data;
    return cookie;
}

static struct stream_start start_after(const struct syn_data *syn)
{
    uint32_t payload = (uint32_t)syn->payload.size;
    uint32_t bare = syn->layout == INSPACE_LAYOUT_TAIL ? payload : 0; /* A.4: SPS#1 */

    return (struct stream_start){
        .payload = payload,
        .bare = bare,
        .shifted = bare > 0,
        .switch_message = mode_switch_find(syn->prefix, syn->suffix),
    };
}

struct opening opening_begin(const struct syn_data *syn, const struct syn_data *syn_ack)
{
    return (struct opening){start_after(syn), start_after(syn_ack)};
}

/* A.1: the requester re-echoes the confirmation. */
static uint8_t *put_re_echo(struct opening *opening, uint8_t *out)
{
    if (opening->sent.switch_message != SWITCH_REQUEST ||
        opening->received.switch_message != SWITCH_CONFIRM)
        return out;
    opening->sent.switch_message = SWITCH_CONFIRM;
    return mode_switch_put(out, SWITCH_CONFIRM);
}

/* Completes a frame whose options run up to `end`. Returns where its payload goes. */
static uint8_t *close_options(uint8_t *frame, uint8_t *end, size_t sent_payload_size)
{
    size_t size = (size_t)(end - frame) - FRAME_HEADER;
    size_t padded = options_padded_size(size);

    memset(end, OPTION_NOP, padded - size);
    store16(frame, (uint16_t)sent_payload_size);
    store16(frame + 2, (uint16_t)(padded | FRAME_LEN));
    return frame + FRAME_HEADER + padded;
}

struct bytes opening_put_echo(struct opening *opening, const struct syn_data *syn_ack, uint8_t *out)
{
    struct bytes list = syn_ack->suffix;
    struct tcp_option option;
    uint8_t *end = out + FRAME_HEADER;

    if (opening->sent.bare > 0) /* no frame can come first */
        return (struct bytes){0};
    while (option_next(&list, &option))
        if (option_is_experiment(&option, EXID_ECHO_COOKIE))
            end = option_put(end, option.kind, option.data);
    end = put_re_echo(opening, end);
    if (end == out + FRAME_HEADER)
        return (struct bytes){0};
    return (struct bytes){out, (size_t)(close_options(out, end, 0) - out)};
}

struct bytes opening_put_payload(struct opening *opening, struct bytes payload, uint8_t *out)
{
    struct stream_start *sent = &opening->sent;

    sent->payload += (uint32_t)payload.size;

    struct bytes bare = bytes_take(&payload, sent->bare);
    uint8_t *end = bytes_put(out, bare);

    sent->bare -= (uint32_t)bare.size;
    if (payload.size > 0 && sent->switch_message != SWITCH_CONFIRM) {
        end = close_options(end, put_re_echo(opening, end + FRAME_HEADER), payload.size);
        sent->shifted = false;
    }
    return (struct bytes){out, (size_t)(bytes_put(end, payload) - out)};
}
