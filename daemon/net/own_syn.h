/*
 * Has the kernel send a handshake's segments from the program's own socket, so that they are the
 * program's to every rule, and come from its own port. One SYN can be out at a time.
 *
 * A SYN-U is a Fast Open SYN without a cookie. Meanwhile a filter keeps an Ordinary SYN/ACK from
 * the socket, since the kernel would answer that by sending our header to a legacy server's
 * program. The daemon still hears each answer on its raw socket, and decides what follows.
 */
#pragma once

#include "daemon/net/holder.h"
#include "proto/segment.h"

enum {
    /* Before the kernel would repeat a SYN-U, which it does without the data. */
    OWN_SYN_U_LIFE_MS = 900,
};

enum own_syn_state {
    OWN_SYN_IDLE, /* it only holds the port */
    OWN_SYN_UPGRADED,
    OWN_SYN_ORDINARY,
    OWN_SYN_CLOSED,
};

struct own_syn {
    int fd; /* the caller's to close */
    struct socket_facts facts;
    struct endpoint local;
    struct endpoint peer;
    uint32_t scope_id;
    uint16_t path_mss;
    enum own_syn_state state;
    int error; /* of a send that failed, for the caller to clear. EBUSY: the socket was tampered
                  with */

    /* Private. */
    bool completes_ordinary;
    bool port_is_bound;
    bool had_no_cookie;
    uint32_t isn;
    uint32_t size;
    uint32_t answer_next;
};

/*
 * Finds the socket's route and port, and sends nothing. Fill in `fd`, `facts`, `peer`, `scope_id`
 * and `completes_ordinary` first. Returns 0, or an errno with the socket as it came: EOPNOTSUPP if
 * the host has Fast Open off, or a rule has put another peer in this one's place.
 */
int own_syn_open(struct own_syn *own, const struct holders *pool);

/* The most data that a SYN-U can have. */
size_t own_syn_capacity(const struct own_syn *own);

/* Sends a SYN or RST with these sequence numbers and data, unless the kernel sees to it itself. */
void own_syn_send(struct own_syn *own, const struct segment *segment);

enum own_syn_hearing {
    OWN_SYN_HEARD,
    OWN_SYN_NOT_YET, /* a raw socket hears a segment just before TCP does, so ask again */
    OWN_SYN_MISSED,  /* the socket was not waiting for one */
};

/* Notes a segment from the peer. */
enum own_syn_hearing own_syn_hear(struct own_syn *own, const struct segment *segment);

/* Stops waiting for an answer to the SYN-U, unless the kernel already has one. */
void own_syn_expire(struct own_syn *own);

/*
 * After a SYN/ACK-U, the kernel's ACK waits for a first write. This sends it, if none has, and
 * takes the answer's first `header_size` octets out of the stream. Returns 0 or an errno.
 */
int own_syn_complete(struct own_syn *own, size_t header_size);

/* Unless it was completed, resets any connection and leaves the socket as it came. */
void own_syn_close(struct own_syn *own);
