/* A listener and its client's segments, for the server's unit tests and fuzzer. */
#pragma once

#include "proto/server/cookie.h"

enum {
    CLIENT_ISN = 1000,
    SERVER_ISN = 5000,
};

struct responder sample_responder(void);

/* With MSS 1400, SACK-ok and window scale 7. */
struct segment sample_syn(struct bytes data);

/* What a client answers to a SYN/ACK-U with no options but a cookie. It lasts until the next. */
struct segment echo_of(const struct segment *syn_ack);
