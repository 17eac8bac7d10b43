/* The sending half of a stream (§2.3.1): what goes ahead of each run of payload. */
#pragma once

#include "proto/deframer.h"
#include "proto/mode_switch.h"

enum {
    /* An empty frame, a jumbo header, a ModeSwitch and padding. */
    FRAME_HEAD_EXTRA = FRAME_HEADER_SIZE + FRAME_JUMBO_HEADER_SIZE + MODE_SWITCH_SIZE + 3,
};

struct framer {
    uint32_t payload_left; /* that the open frame has promised */
    bool shifted;          /* A.4: options in the next frame would apply too early */
    bool last_frame;       /* A.1: only payload follows */
};

struct frame {
    struct bytes options; /* unpadded. With any ModeSwitch, at most OPTIONS_MAX_SIZE */
    enum switch_message switch_message;
    size_t payload_size; /* the frame may cover less: see framer_room */
};

/* How much payload may be sent now, with nothing ahead of it. SIZE_MAX after a ModeSwitch. */
size_t framer_room(const struct framer *framer);

/*
 * When there is no room, opens a frame. Writes its head, which is its header and options, and
 * returns the size of that: at most FRAME_HEAD_EXTRA more than the options.
 */
size_t framer_open(struct framer *framer, const struct frame *frame, uint8_t *out);

void framer_sent(struct framer *framer, size_t payload_size);
