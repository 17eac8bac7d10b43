/* ModeSwitch (A.1): the option, and one end's part in agreeing to stop framing. */
#pragma once

#include "proto/option.h"

/* What a ModeSwitch option says about Inner Space mode. */
enum switch_message {
    SWITCH_NONE,
    SWITCH_REQUEST, /* R=1 I=0 */
    SWITCH_CONFIRM, /* R=0 I=0: the sender's direction is bare after this unit's payload */
    SWITCH_REFUSE,  /* I=1, as an answer or a counter-request */
};

enum {
    MODE_SWITCH_SIZE = 5,
};

/* SWITCH_NONE for any other option. */
enum switch_message mode_switch_decode(const struct tcp_option *option);

/* What SYN data says in the end. Nothing takes a confirmation back. */
enum switch_message mode_switch_find(struct bytes prefix, struct bytes suffix);

/* Writes MODE_SWITCH_SIZE octets, and returns their end. */
uint8_t *mode_switch_put(uint8_t *out, enum switch_message message);

/* Starts zeroed. Receiving and sending may run concurrently: each writes only its own fields. */
struct mode_switch {
    _Atomic bool wanted;      /* by the program, or by its mode */
    _Atomic bool keep_framed; /* refuse the peer's requests */

    _Atomic uint8_t requests_received;
    _Atomic bool confirm_received;

    _Atomic uint8_t requests_answered;
    _Atomic bool request_sent;
    _Atomic bool confirm_sent;
};

void mode_switch_received(struct mode_switch *state, enum switch_message message);

/* What should ride ahead of the next payload. */
enum switch_message mode_switch_due(const struct mode_switch *state);

void mode_switch_sent(struct mode_switch *state, enum switch_message message);
