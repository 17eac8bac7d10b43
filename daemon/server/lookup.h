/* Asks the kernel, through sock_diag, which of its sockets a segment is for. */
#pragma once

#include "proto/endpoint.h"

#include <sys/types.h>

struct lookup {
    int fd;
    uint32_t sequence;
};

struct found_socket {
    int state;
    uint64_t cookie;
    uid_t owner;
    uint64_t cgroup;
    uint32_t attached; /* as in struct socket_facts */
    unsigned backlog;  /* these two of a listener */
    unsigned queued;
};

bool lookup_open(struct lookup *lookup);
void lookup_close(struct lookup *lookup);

/*
 * The connection with these ends, or else the listener that the kernel would pick for it, with
 * bound addresses and devices and SO_REUSEPORT groups taken into account. TIME_WAIT is passed over.
 */
bool lookup_receiver(struct lookup *lookup, const struct endpoint *local,
                     const struct endpoint *peer, int device, struct found_socket *out);

/* Whether a connection exists, and its peer has yet to acknowledge anything. */
bool lookup_awaits_ack(struct lookup *lookup, const struct endpoint *local,
                       const struct endpoint *peer, int device);

/* The listener with this cookie. */
bool lookup_listener(struct lookup *lookup, int family, uint16_t port, uint64_t cookie,
                     struct found_socket *out);

/* The cgroup of the sockets that this process makes. False if sock_diag cannot tell. */
bool lookup_own_cgroup(struct lookup *lookup, uint64_t *id);
