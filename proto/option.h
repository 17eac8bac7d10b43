/* Lists of TCP options, Inner or Outer. */
#pragma once

#include "proto/bytes.h"

#include <stdbool.h>

enum option_kind {
    OPTION_END = 0,
    OPTION_NOP = 1,
    OPTION_MSS = 2,
    OPTION_WINDOW_SCALE = 3,
    OPTION_SACK_OK = 4,
    OPTION_SACK = 5,
    OPTION_TIMESTAMPS = 8,
    OPTION_MD5 = 19,
    OPTION_TCP_AO = 29,
    OPTION_MPTCP = 30,
    OPTION_FAST_OPEN = 34,
    OPTION_EXPERIMENT_1 = 253,
    OPTION_EXPERIMENT = 254,
};

/* RFC 6994 experiment identifiers, under OPTION_EXPERIMENT. */
enum option_exid {
    EXID_INSPACE_U = 0x4955,
    EXID_INSPACE_O = 0x494F,
    EXID_MODE_SWITCH = 0x494D,
    EXID_ECHO_COOKIE = 0xEEEE,
};

enum {
    OPTION_MAX_SIZE = 255,
    OPTIONS_MAX_SIZE = 65532, /* the most that InOO can count, and our limit in a jumbo frame */
};

struct tcp_option {
    uint8_t kind;
    struct bytes data; /* after kind and length, so an ExID is its first two octets */
};

/*
 * Takes the next option from `list`, past any NOPs. False at the end, when `list` is left empty,
 * and at an overrun, when it is not.
 */
bool option_next(struct bytes *list, struct tcp_option *out);

/* Whether no option overruns the list. */
bool options_well_formed(struct bytes list);

bool option_is_experiment(const struct tcp_option *option, enum option_exid exid);

/* §4.1: never sent as an Inner option, and ignored when received as one. */
bool option_is_outer_only(const struct tcp_option *option);

/* ModeSwitch and EchoCookie: the protocol's own, which programs can neither send nor queue. */
bool option_is_reserved(const struct tcp_option *option);

/* Whether a program may send `list` as Inner options. Returns NULL, or what is wrong with it. */
const char *options_check_inner(struct bytes list);

/* Writes an option whose data is at most 253 octets, and returns its end. */
uint8_t *option_put(uint8_t *out, uint8_t kind, struct bytes data);

/* §2.3.1.2: the size of a list once NOPs have filled its last word. */
static inline size_t options_padded_size(size_t size)
{
    return (size + 3) & ~(size_t)3;
}
