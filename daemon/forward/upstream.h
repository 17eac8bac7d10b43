/* A flow's connection to the target, on the socket that the forwarder supplied. */
#pragma once

#include "daemon/control/call.h"
#include "daemon/net/holder.h"
#include "daemon/net/raw.h"

struct ends {
    struct endpoint local;
    struct endpoint peer;
};

struct upstream_needs {
    uv_loop_t *loop;
    const struct config *config;
    struct raw *raw;
    struct holders *holders;
};

struct upstream {
    /* Set before upstream_open. */
    const struct upstream_needs *needs;
    struct call *call;
    const struct segment *client_syn;

    struct ends ends;
    struct socket_facts facts;
    struct routing routing;
    struct holder holder;
    int socket; /* -1 until it is connected */

    unsigned transmissions; /* of the SYN */
    uint32_t isn;
    uint32_t timestamp_offset;
    struct offer offer;
    uint16_t window;
    bool answered;
    struct segment answer; /* without its options and data */
    uint32_t answer_end;
    uint32_t answer_timestamp;
    struct terms terms;
    bool has_cookie;
};

/* Once upstream_open has succeeded, upstream_close is due. */
enum reason upstream_open(struct upstream *upstream, int socket);
void upstream_close(struct upstream *upstream, bool completed);
void upstream_send_syn(struct upstream *upstream);

/* Whether `segment` answers that SYN, with a reset or a SYN/ACK. */
bool upstream_is_answered_by(const struct upstream *upstream, const struct segment *segment);
void upstream_take_answer(struct upstream *upstream, const struct segment *syn_ack);

/* Gives the connection to the kernel, with `first` as if already sent. */
bool upstream_connect(struct upstream *upstream, struct bytes first);
void upstream_acknowledge(struct upstream *upstream, struct bytes first);
