#include "proto/deframer.h"

#include "proto/mode_switch.h"

void deframer_start(struct deframer *deframer, uint32_t payload, uint32_t bare, bool shifted)
{
    *deframer = (struct deframer){
        .payload_left = payload + bare,
        .shift_offset = payload,
        .shifted = shifted,
    };
}

size_t deframer_payload_ahead(const struct deframer *deframer)
{
    if (deframer->options_left > 0 || deframer->fault)
        return 0;
    return deframer->last_frame ? SIZE_MAX : deframer->payload_left;
}

static size_t header_size(const struct deframer *deframer)
{
    return deframer->held_size < FRAME_HEADER_SIZE ? FRAME_HEADER_SIZE : FRAME_JUMBO_HEADER_SIZE;
}

size_t deframer_overhead_ahead(const struct deframer *deframer)
{
    if (deframer->options_left > 0)
        return deframer->options_left;
    return deframer->last_frame ? 0 : header_size(deframer) - deframer->held_size;
}

void deframer_skip(struct deframer *deframer, size_t size)
{
    deframer->offset += size;
    deframer->payload_left -= (uint32_t)size_min(size, deframer->payload_left);
}

/* Collects input until `size` octets are held, and returns how many it took. */
static size_t hold(struct deframer *deframer, struct bytes *input, size_t size)
{
    struct bytes taken = bytes_take(input, size - deframer->held_size);

    bytes_put(deframer->held + deframer->held_size, taken);
    deframer->held_size += (uint8_t)taken.size;
    return taken.size;
}

static void open_frame(struct deframer *deframer, uint32_t option_words, uint32_t payload)
{
    if (option_words > OPTIONS_MAX_SIZE / 4) {
        deframer->fault = FRAMING_OPTIONS_TOO_LONG;
        return;
    }
    deframer->jumbo = deframer->held_size == FRAME_JUMBO_HEADER_SIZE;
    deframer->options_left = option_words * 4;
    deframer->payload_left = payload;
    deframer->list_ended = false;
    deframer->held_size = 0;
}

static void take_header(struct deframer *deframer, struct bytes *input)
{
    const uint8_t *header = deframer->held;

    hold(deframer, input, header_size(deframer));
    if (deframer->held_size < FRAME_HEADER_SIZE)
        return;

    size_t size = (size_t)(header[3] & FRAME_LEN_MASK) * 4;
    if (size == FRAME_HEADER_SIZE)
        open_frame(deframer, load16(header + 2) >> 2, load16(header));
    else if (size != FRAME_JUMBO_HEADER_SIZE)
        deframer->fault = FRAMING_BAD_LEN;
    else if (deframer->held_size == size)
        open_frame(deframer, load32(header) >> 2, load32(header + 4));
    if (deframer->held_size == 0 && deframer->options_left == 0)
        deframer->shifted = false;
}

static bool take_padding(struct deframer *deframer, struct bytes *input)
{
    if (deframer->held_size > 0)
        return false;
    deframer->list_ended |= input->data[0] == OPTION_END;
    if (!deframer->list_ended && input->data[0] != OPTION_NOP)
        return false;
    deframer->options_left -=
        (uint32_t)bytes_take(input, deframer->list_ended ? deframer->options_left : 1).size;
    return true;
}

/* True once a whole option is held. */
static bool take_option(struct deframer *deframer, struct bytes *input, struct tcp_option *out)
{
    size_t space = deframer->held_size + deframer->options_left;
    size_t size = deframer->held_size < 2 ? 2 : deframer->held[1];

    if (size <= space)
        deframer->options_left -= (uint32_t)hold(deframer, input, size);
    if (deframer->held_size >= 2)
        size = deframer->held[1];
    if (size < 2 || size > space)
        deframer->fault = FRAMING_OPTIONS_OVERRUN;
    if (deframer->fault || deframer->held_size < size)
        return false;

    *out = (struct tcp_option){deframer->held[0], {deframer->held + 2, size - 2}};
    deframer->held_size = 0;
    deframer->last_frame |= mode_switch_decode(out) == SWITCH_CONFIRM;
    return !option_is_outer_only(out);
}

bool deframer_next(struct deframer *deframer, struct bytes *input, struct deframed *out)
{
    while (input->size > 0 && !deframer->fault) {
        *out = (struct deframed){.offset = deframer->offset};
        if (deframer->options_left > 0) {
            bool found =
                !take_padding(deframer, input) && take_option(deframer, input, &out->option);

            if (deframer->shifted)
                out->offset = deframer->shift_offset;
            deframer->shifted &= deframer->options_left > 0;
            if (found)
                return true;
        } else if (deframer_payload_ahead(deframer) > 0) {
            out->payload = bytes_take(input, deframer_payload_ahead(deframer));
            deframer_skip(deframer, out->payload.size);
            return true;
        } else {
            take_header(deframer, input);
        }
    }
    return false;
}

void deframer_end(struct deframer *deframer)
{
    if (!deframer->fault && (deframer->held_size > 0 || deframer->options_left > 0))
        deframer->fault = FRAMING_TRUNCATED;
}

const char *framing_fault_name(enum framing_fault fault)
{
    static const char *const names[] = {
        [FRAMING_SOUND] = "",
        [FRAMING_BAD_LEN] = "bad-length",
        [FRAMING_OPTIONS_OVERRUN] = "options-overrun",
        [FRAMING_OPTIONS_TOO_LONG] = "options-too-long",
        [FRAMING_TRUNCATED] = "truncated",
        [FRAMING_STATE_LOST] = "state-lost",
        [FRAMING_BAD_RECORD] = "bad-record",
        [FRAMING_NO_END] = "no-end",
    };

    return names[fault];
}
