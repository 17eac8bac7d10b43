/* How a socket's packets leave the host. */
#pragma once

#include "proto/endpoint.h"

/* A socket's own settings, which raw segments sent for it must share. Zero is the default. */
struct routing {
    uint32_t mark;
    int device;        /* the bound device, or the scope of a link-local peer */
    uint8_t tos;       /* or traffic class (RFC 2873), without the ECN bits */
    uint8_t hop_limit; /* or TTL */
};

/* The path MTU, which may be a second old, or a negative errno value. Ports are ignored. */
int route_mtu(const struct endpoint *local, const struct endpoint *peer,
              const struct routing *routing);

/* Call when an ICMP error or EMSGSIZE shows that an MTU has changed. */
void route_forget(void);
