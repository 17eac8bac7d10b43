/* A client handshake with a clock, numbered ports, and a server that says what it is told to. */
#pragma once

#include "proto/client/client.h"

enum {
    BENCH_MSS = 1460,
    BENCH_PORTS = CLIENT_PORTS_MAX + 1, /* numbered from 1 */
};

enum answer {
    ANSWER_LEGACY,   /* a SYN/ACK that ignores SYN data */
    ANSWER_UNSAFE,   /* one that acknowledges it */
    ANSWER_UPGRADED, /* a SYN/ACK-U */
    ANSWER_RESET,
    ANSWER_ABORT,     /* a reset that follows a SYN/ACK */
    ANSWER_TIME_WAIT, /* a bare ACK from an older connection */
    ANSWER_UNREACHABLE,
    ANSWER_TOO_BIG,
    ANSWER_RETRY, /* a SYN/ACK-U with a token of four octets */
    ANSWERS,
};

struct bench {
    struct client client;
    uint64_t now;
    unsigned ports; /* reserved so far */
    unsigned spare_ports;
    struct segment syns[BENCH_PORTS]; /* the latest from each port, without options or data */
    void (*sent)(struct bench *bench, const struct segment *segment);
    void (*stepped)(struct bench *bench); /* after each input */
    uint8_t suffix[OWN_OPTIONS_MAX];
    uint8_t buffer[BENCH_MSS];
};

/* Fills in the plan's addresses, offer and buffer. Set the callbacks and `spare_ports` first. */
void bench_start(struct bench *bench, struct client_plan plan);

/* Runs every timer up to and including `until`. */
void bench_wait(struct bench *bench, uint64_t until);

/* Answers `syn`, which is from bench->syns and may be an old one. */
void bench_answer(struct bench *bench, const struct segment *syn, enum answer answer);
