/* Hands a connection whose handshake went over raw sockets to the kernel, with TCP_REPAIR. */
#pragma once

#include "daemon/net/inspect.h"

enum repair_port {
    REPAIR_PORT_BOUND, /* bind, which needs no other socket to leave the port */
    REPAIR_PORT_RANGE, /* IP_LOCAL_PORT_RANGE, which leaves the port shareable. Free it first */
};

struct repair {
    struct endpoint local;
    struct endpoint peer;
    uint32_t scope_id;
    enum repair_port port;
    bool mute; /* drop segments until it is whole: one that got in would stop the repair */
    struct terms terms;
    uint32_t timestamp;      /* our clock now: see secret_clocks */
    uint32_t send_next;      /* follows all that we have sent, `unacknowledged` included */
    uint32_t receive_next;   /* follows all that we acknowledge, `unread` included */
    uint32_t send_window;    /* in octets */
    uint32_t receive_window; /* in octets, as last advertised */

    struct bytes unread;         /* put in the receive queue */
    struct bytes unacknowledged; /* already sent raw: the kernel only retransmits it */
    bool report_ack;             /* raise POLLERR once that is acknowledged: see repair_take_ack */
};

/*
 * Connects `fd`, without blocking or sending anything, and checks that nobody else who holds it
 * has interfered. Returns 0, or an errno value with the socket closed and out of repair mode.
 * Its options stay as they were, though a port that was bound stays bound.
 * ENOPROTOOPT means that the kernel lacks REPAIR_PORT_RANGE, EBUSY that the socket was tampered
 * with.
 */
int repair_connect(int fd, const struct socket_facts *facts, const struct repair *repair);

/* Why repair_connect last failed, or 0 if it has not since this was last asked. */
int repair_take_error(void);

/* Whether the acknowledgement that `report_ack` asked for has come. Clears the POLLERR. */
bool repair_take_ack(int fd);

/* Disconnects `fd` without a word to the peer. */
void repair_abandon(int fd, const struct socket_facts *facts);

/* Some of its steps, for own_syn.c. */

/* Out of repair mode this sends `data`, and in it appends to whichever queue is selected. */
bool repair_send(int fd, struct bytes data, bool report_ack);
bool repair_set_sequences(int fd, uint32_t send_next, uint32_t receive_next);
bool repair_pin_port(int fd, uint16_t port); /* 0 for any */
bool repair_leave(int fd, const struct socket_facts *facts);
void repair_disconnect(int fd); /* with a RST, unless it is in repair mode */
socklen_t repair_address(const struct endpoint *endpoint, int family, uint32_t scope_id,
                         union socket_address *out);
struct endpoint repair_local_end(int fd);
struct endpoint repair_peer_end(int fd, int family);
