/*
 * Local ports for raw handshakes.
 *
 * A holder is a TCP socket in repair mode with a filter that drops everything. Connecting it sends
 * nothing, but has the kernel choose the address and port as for any connect, and keeps it from
 * resetting the answers. Attaching a filter is slow, so holders are pooled.
 */
#pragma once

#include "daemon/net/repair.h"

struct holders;

struct holder {
    struct endpoint local;
    struct endpoint peer;
    int fd;        /* -1 once released */
    bool reusable; /* it has no settings of its own */
};

struct holders *holders_new(unsigned most_idle);
void holders_free(struct holders *pool);

/* Reserves a port towards `peer`. The address in `source` may be zero. Returns 0 or an errno. */
int holder_reserve(struct holders *pool, struct holder *out, const struct endpoint *source,
                   const struct endpoint *peer, const struct routing *routing);

/* Releases the holder, and connects `fd` in its place. As for repair_connect. */
int holder_hand_off(struct holders *pool, struct holder *holder, int fd,
                    const struct socket_facts *facts, struct repair repair);

/* May be repeated. */
void holder_release(struct holders *pool, struct holder *holder);
