/*
 * The raw sockets that handshakes travel over.
 *
 * The kernel copies each TCP packet of the host for each raw socket that might want it, so a role's
 * sockets are deaf unless someone holds them.
 */
#pragma once

#include "daemon/net/route.h"
#include "proto/segment.h"

#include <uv.h>

struct raw;

enum raw_role {
    RAW_CLIENT, /* hears SYN/ACKs, RSTs and ICMP errors, and see raw_overhear */
    RAW_SERVER, /* hears what listeners hide: see proto/filter.h */
    RAW_ROLES,
};

struct arrival {
    int device;
    uint8_t hop_limit;
    uint32_t mark; /* from the firewall; RAW_SERVER only */
};

/* Checksums have been verified. The arguments last until the call returns. */
struct raw_handler {
    void (*segment)(void *context, const struct segment *segment, const struct arrival *arrival);
    void (*icmp_error)(void *context, const struct icmp_error *error); /* RAW_CLIENT only */
    void *context;
};

/* Needs CAP_NET_RAW. NULL with errno on failure. A host without IPv6 is not a failure. */
struct raw *raw_open(uv_loop_t *loop);

/* The memory is freed when the loop next runs. */
void raw_close(struct raw *raw);

void raw_set_handler(struct raw *raw, enum raw_role role, struct raw_handler handler);

/* Counted, for each IP version. Hold before sending a SYN, and release when no answer matters. */
void raw_hold(struct raw *raw, enum raw_role role, bool ipv4);
void raw_release(struct raw *raw, enum raw_role role, bool ipv4);

/* Needs no hold. Returns 0 or an errno value: EMSGSIZE past the MTU, EPERM from the firewall. */
int raw_send(struct raw *raw, const struct segment *segment, const struct routing *routing);

/* Has RAW_CLIENT hear every segment to these local ports, in place of any earlier list. Slow. */
void raw_overhear(struct raw *raw, bool ipv4, const uint16_t *ports, size_t count);

/* Has RAW_SERVER hear Ordinary SYNs to these local ports too, likewise. */
void raw_overhear_syns(struct raw *raw, const uint16_t *ports, size_t count);

/* Delivers to this host, once more, a segment that it has received from a peer. */
void raw_replay(struct raw *raw, const struct segment *segment);

/* Waits for segments and hands them to the handlers, for when the loop will not turn again. */
void raw_receive_now(struct raw *raw, int timeout_ms);
