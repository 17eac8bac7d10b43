/* What each end's SYN=1 segment offers, and the terms that two offers come to. */
#pragma once

#include "proto/segment.h"
#include "proto/syn_data.h"

enum {
    WINDOW_SCALE_MAX = 14,
};

struct offer {
    uint16_t mss; /* 0 if absent */
    bool scales_window;
    uint8_t window_scale;
    bool sack_ok;
    bool timestamps;
    uint32_t timestamp;
    uint32_t timestamp_echo;
    bool inspace_o; /* A.2.1 */
    bool inspace_u; /* A.2.4 */
};

/*
 * Reads options in the order of §2.3.2.1: prefix, outer, suffix. `inner` is NULL for an Ordinary
 * Segment. Read back what we send, too: a program's Inner options may override our Outer ones.
 */
struct offer offer_read(struct bytes outer, const struct syn_data *inner);

/* Writes `offer` as Outer options, and returns them. Timestamps alone suit a later segment. */
struct bytes offer_put(const struct offer *offer, uint8_t out[SEGMENT_OPTIONS_MAX]);

/* For a SYN/ACK: `ours`, less whatever the SYN did not offer, echoing its timestamp. */
struct offer offer_answer(const struct offer *ours, const struct offer *syn);

struct terms {
    uint16_t mss; /* the most that the peer takes */
    uint8_t send_scale;
    uint8_t receive_scale;
    bool sack;
    bool timestamps;
};

struct terms offer_agree(const struct offer *ours, const struct offer *theirs,
                         const struct endpoint *peer);
