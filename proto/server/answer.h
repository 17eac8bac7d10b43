/* The SYN/ACK-U for a SYN-U, and the connection that the two describe. */
#pragma once

#include "proto/mac.h"
#include "proto/server/opening.h"
#include "proto/stream_start.h"

/* All that a listener brings to one handshake. */
struct responder {
    struct bytes prefix;
    struct bytes suffix;
    bool wants_switch; /* INSPACE_MODE_HANDSHAKE */
    bool keeps_frames;
    bool fast_open;

    struct offer offer; /* with our timestamp */
    uint16_t window;
    uint16_t path_mss; /* bounds the SYN/ACK-U's Outer options and data together */
    uint32_t isn;
    uint64_t now; /* in milliseconds */
    mac_function *mac;
};

/* A connection to give to the kernel, and then to the program. */
struct acceptance {
    struct endpoint local;
    struct endpoint peer;
    struct terms terms;
    uint32_t send_next;
    uint32_t receive_next;
    uint32_t send_window;
    uint32_t receive_window;
    struct bytes unread;
    struct bytes unacknowledged;

    struct bytes prefix; /* the peer's */
    struct bytes suffix;
    struct stream_start received;
    struct stream_start sent;
    bool early; /* a valid Fast Open cookie: the program need not wait for the final ACK */
};

/* Points into itself and into the segment that it answers. Too large for a stack. */
struct answer {
    struct segment segment;
    struct acceptance acceptance;
    uint8_t outer[SEGMENT_OPTIONS_MAX];
    uint8_t data[SEGMENT_MAX_SIZE];
    uint8_t scratch[SEGMENT_MAX_SIZE];
};

/* False if the listener's options exceed one packet or the client's window. */
bool answer_syn_u(struct answer *out, const struct responder *responder, const struct syn_u *syn);

/*
 * The same with TCP Data of the caller's choosing, acknowledging `acknowledged` octets of the
 * SYN-U's. The acceptance is left with nothing unread and nothing for the library.
 */
bool answer_with_data(struct answer *out, const struct responder *responder,
                      const struct syn_u *syn, struct bytes data, size_t acknowledged);

/* A.1: what rides on the SYN/ACK-U. */
enum switch_message answer_switch_message(const struct responder *responder,
                                          const struct syn_u *syn);
