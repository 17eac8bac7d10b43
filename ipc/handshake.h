/* Handshakes as the daemon describes them to `inspace watch` and `inspace probe`. */
#pragma once

#include "ipc/encryption.h"
#include "proto/endpoint.h"

enum role {
    ROLE_CLIENT,
    ROLE_SERVER,
};

enum outcome {
    OUTCOME_UPGRADED,
    OUTCOME_ORDINARY,
    OUTCOME_FAILED,
};

struct handshake_report {
    uint8_t role;
    uint8_t outcome;
    uint8_t reason;        /* enum reason */
    uint8_t lone;          /* the whitelist spared the Ordinary SYN */
    uint32_t uid;          /* of the caller or listener: only that user and root may see this */
    int32_t pid;           /* 0 if unknown */
    uint32_t elapsed_us;   /* since the first SYN */
    struct endpoint local; /* port 0 if none was chosen */
    struct endpoint peer;
};

/* What came of a key agreement. All zeros if there was none, or it was not finished. */
struct key_report {
    uint8_t has_key;
    struct peer_identity peer;
    char refusal[REFUSAL_TEXT_SIZE]; /* why this host refused the peer, or "" */
};

/* It is encrypted if it is upgraded and has a key. */
struct watched_handshake {
    struct handshake_report report;
    struct key_report key;
};

/* id, name, whether the client sends it */
#define PROBE_SEGMENTS(X)                                                                          \
    X(SYN_U, "SYN-U", true)                                                                        \
    X(SYN, "SYN", true)                                                                            \
    X(SYN_O, "SYN-O", true)                                                                        \
    X(ACK, "ACK", true)                                                                            \
    X(RST_SENT, "RST", true)                                                                       \
    X(SYN_ACK_U, "SYN/ACK-U", false)                                                               \
    X(SYN_ACK, "SYN/ACK", false)                                                                   \
    X(RST_RECEIVED, "RST", false)                                                                  \
    X(ICMP, "ICMP error", false)

enum probe_segment {
#define X(id, ...) PROBE_##id,
    PROBE_SEGMENTS(X)
#undef X
    PROBE_SEGMENT_COUNT
};

struct probe_step {
    uint32_t elapsed_us; /* since the first SYN */
    uint16_t local_port;
    uint16_t data_size;
    uint32_t segment; /* enum probe_segment */
};

struct probe_result {
    uint8_t state;  /* enum hint: HINT_NONE if the probe failed, for `reason` */
    uint8_t reason; /* enum reason */
    uint16_t error; /* an errno, or 0 */
    uint32_t rtt_us;
};

enum {
    PROBE_KEY_STEPS_MAX = 16
};

/* The answer to a probe's second SYN-U, which offers a key. */
struct probe_encryption {
    struct key_report key; /* as a client under `trusted` would judge it */
    uint8_t reason;        /* enum reason: why there is no key, if there is none */
    uint8_t required;      /* the server reset the SYNs that offered no key */
    uint32_t step_count;
    struct probe_step steps[PROBE_KEY_STEPS_MAX];
};
