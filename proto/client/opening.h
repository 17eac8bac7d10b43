/* What the client puts in a SYN-U, and how a SYN/ACK-U leaves the stream to begin. */
#pragma once

#include "proto/mode_switch.h"
#include "proto/stream_start.h"
#include "proto/syn_data.h"

enum {
    COOKIE_ROOM = 48, /* NOPs, as a SYN/ACK-U with an EchoCookie is never larger than its SYN-U */
    FAST_OPEN_COOKIE_MIN = 4,
    FAST_OPEN_COOKIE_MAX = 16,
    OWN_OPTIONS_MAX = 2 + FAST_OPEN_COOKIE_MAX + MODE_SWITCH_SIZE + COOKIE_ROOM,
    OPENING_OVERHEAD = 12, /* a frame's header, and a padded ModeSwitch */
};

/* The protocol's own Inner options. */
struct own_options {
    bool requests_switch;
    bool fast_open;
    struct bytes fast_open_cookie; /* empty to ask for one */
    struct bytes key;              /* Key options, which OWN_OPTIONS_MAX does not count */
    struct bytes retry_token;      /* or NULL. It takes the place of some NOPs */
};

/* Writes the program's suffix options and then the protocol's, and returns them all. */
struct bytes opening_put_suffix(uint8_t *out, struct bytes suffix, const struct own_options *own);

bool opening_has_echo_cookie(const struct syn_data *syn_ack);

/* Empty if the server sent none. */
struct bytes opening_fast_open_cookie(const struct syn_data *syn_ack);

struct opening {
    struct stream_start sent;
    struct stream_start received;
};

/* `syn` has no payload if the server did not acknowledge it. */
struct opening opening_begin(const struct syn_data *syn, const struct syn_data *syn_ack);

/*
 * Writes the frame that must ride on the ACK of `syn_ack`, and returns it: empty if none is due.
 * `out` has room for the suffix options of `syn_ack` and OPENING_OVERHEAD.
 */
struct bytes opening_put_echo(struct opening *opening, const struct syn_data *syn_ack,
                              uint8_t *out);

/* Writes up to FIRST_WRITE_MAX octets as the stream wants them, adding OPENING_OVERHEAD at
 * most. */
struct bytes opening_put_payload(struct opening *opening, struct bytes payload, uint8_t *out);
