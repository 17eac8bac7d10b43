/* One of the connections that a Dual Handshake opens: its numbers, and the segments that it sends.
 */
#pragma once

#include "proto/offer.h"

/* A local port that is reserved for the handshake. */
struct client_port {
    struct endpoint local;
    uint32_t isn;
    uint32_t timestamp_offset; /* from the caller's time, in milliseconds */
};

enum leg_state {
    LEG_IDLE,
    LEG_SENT,
    LEG_ANSWERED, /* its SYN/ACK is yet to be acknowledged or reset */
    LEG_CLOSED,
    LEG_WON,
};

/* Times are microseconds. */
struct leg {
    enum leg_state state;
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

/* Storage for the Outer options of a segment that a leg has made. */
typedef uint8_t leg_options[SEGMENT_OPTIONS_MAX];

static inline bool leg_is_open(const struct leg *leg)
{
    return leg->state == LEG_SENT || leg->state == LEG_ANSWERED;
}

/* The sequence number that follows the SYN and all its data. */
static inline uint32_t leg_end(const struct leg *leg)
{
    return leg->port.isn + 1 + (uint32_t)leg->data.size;
}

uint32_t leg_timestamp(const struct leg *leg, uint64_t now);

/* The SYN, which counts as sent. */
struct segment leg_syn(struct leg *leg, uint64_t now, leg_options options);

/* The RST that ends it, answered or not. */
struct segment leg_reset(const struct leg *leg);

/* Whether `ack` acknowledges the SYN, and nothing that was not sent. */
bool leg_accepts(const struct leg *leg, uint32_t ack);

/* RFC 7323 §3.2: whether an answer's timestamp, if it has one, echoes one of ours. */
bool leg_accepts_echo(const struct leg *leg, const struct offer *answer);

/* Notes the round trip of an answer, a reset or an error. `answer` may be NULL. */
void leg_heard(struct leg *leg, const struct offer *answer, uint64_t now);

void leg_hold_answer(struct leg *leg, const struct segment *syn_ack, const struct offer *offer);
