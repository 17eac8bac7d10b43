/* One of a Dual Handshake's connection attempts: its numbers, and the segments that it sends. */
#pragma once

#include "proto/offer.h"

/* A local port that is reserved for the handshake. */
struct client_port {
    struct endpoint local;
    uint32_t isn;
    uint32_t timestamp_offset; /* from the caller's time, in milliseconds */
};

enum attempt_state {
    ATTEMPT_IDLE,
    ATTEMPT_SENT,
    ATTEMPT_ANSWERED, /* its SYN/ACK is yet to be acknowledged or reset */
    ATTEMPT_CLOSED,
    ATTEMPT_WON,
};

/* Times are microseconds. */
struct attempt {
    enum attempt_state state;
    struct client_port port;
    struct endpoint peer;
    struct offer offer;
    uint16_t window;
    struct bytes data;

    unsigned transmissions;
    bool repeated; /* see race_repeat */
    uint64_t first_sent_at;
    uint64_t last_sent_at;
    uint32_t rtt_us; /* 0 until it hears something */

    struct {
        uint32_t next; /* follows the SYN flag, not its data */
        uint32_t ack;
        uint16_t window;
        struct offer offer;
    } answer;
};

/* Storage for the Outer options of a segment that an attempt has made. */
typedef uint8_t attempt_options[SEGMENT_OPTIONS_MAX];

static inline bool attempt_is_open(const struct attempt *attempt)
{
    return attempt->state == ATTEMPT_SENT || attempt->state == ATTEMPT_ANSWERED;
}

/* The sequence number that follows the SYN and all its data. */
static inline uint32_t attempt_end(const struct attempt *attempt)
{
    return attempt->port.isn + 1 + (uint32_t)attempt->data.size;
}

uint32_t attempt_timestamp(const struct attempt *attempt, uint64_t now);

/* The SYN, which counts as sent. */
struct segment attempt_syn(struct attempt *attempt, uint64_t now, attempt_options options);

/* The RST that ends it, answered or not. */
struct segment attempt_reset(const struct attempt *attempt);

/* Whether `ack` acknowledges the SYN, and nothing that was not sent. */
bool attempt_accepts(const struct attempt *attempt, uint32_t ack);

/* RFC 7323 §3.2: whether an answer's timestamp, if it has one, echoes one of ours. */
bool attempt_accepts_echo(const struct attempt *attempt, const struct offer *answer);

/* Notes the round trip of an answer, a reset or an error. `answer` may be NULL. */
void attempt_heard(struct attempt *attempt, const struct offer *answer, uint64_t now);

void attempt_hold_answer(struct attempt *attempt, const struct segment *syn_ack,
                         const struct offer *offer);
