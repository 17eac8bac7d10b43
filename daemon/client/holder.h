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
    bool aside;
};

struct holders *holders_new(unsigned most_idle);
void holders_free(struct holders *pool);

/* How this kernel lets a program's socket take over a holder's port. */
enum repair_port holders_port_method(const struct holders *pool);

/* Reserves a port towards `peer`. The address in `source` may be zero. Returns 0 or an errno. */
int holder_reserve(struct holders *pool, struct holder *out, const struct endpoint *source,
                   const struct endpoint *peer, const struct routing *routing);

/*
 * Lets another socket connect from the same port, while segments that arrive on `device` are still
 * absorbed. Were it released first, one that came in between would draw a reset.
 */
void holder_step_aside(struct holders *pool, struct holder *holder, int device);

/* May be repeated. */
void holder_release(struct holders *pool, struct holder *holder);
