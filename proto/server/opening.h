/* What a segment that reached an upgraded listener asks of it. */
#pragma once

#include "proto/mode_switch.h"
#include "proto/offer.h"

enum opening {
    OPENING_ORDINARY, /* the kernel's business, near misses included */
    OPENING_SYN_O,    /* to be reset (A.2) */
    OPENING_SYN_U,
    OPENING_OVERRUN, /* a SYN-U whose options overrun their space: to be dropped */
    OPENING_ECHO,    /* no SYN, but perhaps a cookie: see cookie_accept */
};

/* Points into its segment. */
struct syn_u {
    const struct segment *segment;
    struct syn_data data; /* of an Alternative SYN-U (A.2.4), only payload */
    struct offer offer;
    enum switch_message switch_message;
    bool fast_open; /* it has an Inner Fast Open option, with this cookie or asking for one */
    struct bytes fast_open_cookie;
};

/* Fills `syn` for OPENING_SYN_U. */
enum opening opening_classify(const struct segment *segment, struct syn_u *syn);
