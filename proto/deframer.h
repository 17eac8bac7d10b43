/*
 * The receiving half of a stream (§2.3.2.2): octets in, however they are split; payload and
 * options out. It holds no payload and no pointer, so it can be copied, or shared by processes.
 */
#pragma once

#include "proto/option.h"

enum {
    FRAME_HEADER_SIZE = 4,
    FRAME_JUMBO_HEADER_SIZE = 8, /* A.3 */
    FRAME_LEN_MASK = 3,          /* Len, in words, ends the first word of both */
    FRAME_PAYLOAD_MAX = 65511,   /* §2.4: the most that we send without a jumbo header */
};

enum framing_fault {
    FRAMING_SOUND,
    FRAMING_BAD_LEN,
    FRAMING_OPTIONS_OVERRUN,
    FRAMING_OPTIONS_TOO_LONG,
    FRAMING_TRUNCATED,
    FRAMING_STATE_LOST, /* not the peer's doing: our own place in the stream is unknown */
    FRAMING_BAD_RECORD, /* these two on an encrypted connection */
    FRAMING_NO_END,
};

struct deframer {
    uint64_t offset;       /* payload octets so far */
    uint64_t shift_offset; /* A.4: where the first frame's options apply */
    uint32_t payload_left;
    uint32_t options_left;
    uint8_t fault;   /* enum framing_fault */
    bool shifted;    /* A.4: the first frame's options have yet to end */
    bool jumbo;      /* the latest header was */
    bool list_ended; /* by kind 0: the rest of this frame's options is padding */
    bool last_frame; /* A.1: only payload follows this frame's options */
    uint8_t held_size;
    uint8_t held[OPTION_MAX_SIZE]; /* an incomplete header or option */
};

/* Either payload, within the input, or an option, which lasts until the next call. */
struct deframed {
    struct bytes payload;
    struct tcp_option option;
    uint64_t offset;
};

/* The stream begins with `payload` octets from the SYN, and in tail layout with `bare` more. */
void deframer_start(struct deframer *deframer, uint32_t payload, uint32_t bare, bool shifted);

/* Takes from `input` up to the next item. False when `input` is used up, or at a fault. */
bool deframer_next(struct deframer *deframer, struct bytes *input, struct deframed *out);

/* Counts payload that went round the deframer: at most deframer_payload_ahead. */
void deframer_skip(struct deframer *deframer, size_t size);

/* The stream has ended, which is a fault inside a header or its options. */
void deframer_end(struct deframer *deframer);

/* How many of the next octets are certain to be payload. SIZE_MAX after a ModeSwitch. */
size_t deframer_payload_ahead(const struct deframer *deframer);

/* How many octets after those are certain not to be. */
size_t deframer_overhead_ahead(const struct deframer *deframer);

const char *framing_fault_name(enum framing_fault fault);
