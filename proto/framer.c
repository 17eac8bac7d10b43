#include "proto/framer.h"

#include <string.h>

size_t framer_room(const struct framer *framer)
{
    return framer->last_frame ? SIZE_MAX : framer->payload_left;
}

static uint8_t *put_header(uint8_t *out, size_t options_size, uint32_t payload_size)
{
    /* InOO counts words and stands two bits up, so it reads as a count of octets. */
    if (payload_size <= FRAME_PAYLOAD_MAX) {
        store16(out, (uint16_t)payload_size);
        store16(out + 2, (uint16_t)(options_size | FRAME_HEADER_SIZE / 4));
        return out + FRAME_HEADER_SIZE;
    }
    store32(out, (uint32_t)options_size | FRAME_JUMBO_HEADER_SIZE / 4);
    store32(out + 4, payload_size);
    return out + FRAME_JUMBO_HEADER_SIZE;
}

size_t framer_open(struct framer *framer, const struct frame *frame, uint8_t *out)
{
    size_t used = frame->options.size + (frame->switch_message ? MODE_SWITCH_SIZE : 0);
    size_t padded = options_padded_size(used);
    uint8_t *end = out;

    if (framer->shifted && used > 0)
        end = put_header(end, 0, 0);
    *framer = (struct framer){
        .payload_left = (uint32_t)size_min(frame->payload_size, UINT32_MAX),
        .last_frame = frame->switch_message == SWITCH_CONFIRM,
    };
    end = bytes_put(put_header(end, padded, framer->payload_left), frame->options);
    if (frame->switch_message)
        end = mode_switch_put(end, frame->switch_message);
    memset(end, OPTION_NOP, padded - used);
    return (size_t)(end - out) + padded - used;
}

void framer_sent(struct framer *framer, size_t payload_size)
{
    framer->payload_left -= (uint32_t)size_min(payload_size, framer->payload_left);
}
