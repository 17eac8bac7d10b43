/*
 * Local ports for raw handshakes.
 *
 * A holder is a TCP socket in repair mode with a filter that drops everything. Connecting it sends
 * nothing, but has the kernel choose the address and port as for any connect, and keeps it from
 * resetting the answers. Attaching a filter is slow, so holders are pooled.
 *
 * No two sockets can have the same ends, so the holder has to go before the program's socket comes.
 * A segment that arrived in between would draw a reset. Where the server may send one, a guard
 * covers that gap, at a price: the port has to be bound, which keeps every connect on the host from
 * it until its TIME_WAIT is over.
 */
#pragma once

#include "daemon/net/repair.h"

struct holders;

enum {
    HOLDER_PORT_TRIES = 64,
};

/* What the server may send before our final ACK. */
enum early_segments {
    EARLY_NONE,
    EARLY_DUPLICATE, /* its SYN/ACK again */
    EARLY_REPLY,     /* to payload on the SYN (§2.3.1.1), and perhaps its FIN */
};

struct holder {
    struct endpoint local;
    struct endpoint peer;
    int device;
    int fd;        /* -1 once released */
    bool reusable; /* it has no settings of its own */
};

struct holders *holders_new(unsigned most_idle);
void holders_free(struct holders *pool);

/* Whether this kernel gives a socket a chosen port only by bind. */
bool holders_must_bind(const struct holders *pool);

/* Whether this port is in the share that may be bound. */
bool holder_is_bindable(uint16_t port);

/*
 * Reserves a port towards `peer`. The address in `source` may be zero. Returns 0 or an errno:
 * EADDRNOTAVAIL if no port is left, which comes sooner for EARLY_REPLY.
 */
int holder_reserve(struct holders *pool, struct holder *out, const struct endpoint *source,
                   const struct endpoint *peer, const struct routing *routing,
                   enum early_segments early);

/* Releases the holder, and connects `fd` in its place. As for repair_connect. */
int holder_hand_off(struct holders *pool, struct holder *holder, int fd,
                    const struct socket_facts *facts, struct repair repair,
                    enum early_segments early);

/* May be repeated. */
void holder_release(struct holders *pool, struct holder *holder);
