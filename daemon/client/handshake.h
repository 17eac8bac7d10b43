/*
 * Runs proto/client on real ports and a timer, and teaches the whitelist. Its segments go out raw,
 * or from the program's own socket.
 */
#pragma once

#include "daemon/client/reservation.h"
#include "daemon/client/syn_u.h"
#include "daemon/control/user.h"
#include "daemon/net/own_syn.h"
#include "daemon/net/rules.h"
#include "daemon/whitelist/whitelist.h"
#include "proto/client/client.h"

/* All that are under way, and what they use. */
struct handshakes {
    uv_loop_t *loop;
    struct raw *raw;
    struct holders *holders;
    struct whitelist *whitelist; /* may be NULL */
    struct rules *rules;         /* likewise, where there is no other sender than the daemon */
    enum reason veto;            /* why none may be started, if so */

    /* Private. */
    struct reservations *reservations;
    GQueue all;
};

struct handshake_events {
    /* After each input. It may release the handshake. */
    void (*progress)(void *owner);

    /* Optional: each segment as it comes or goes, and each ICMP error. */
    void (*segment)(void *owner, const struct segment *segment, bool sent);
    void (*icmp_error)(void *owner, const struct icmp_error *error);
};

struct handshake_request {
    struct user *user;
    const struct socket_facts *facts;
    struct routing routing;
    struct client_plan plan; /* but for what the path decides: port, MSS, offer, window, buffer */
    struct own_options own;  /* to follow the plan's suffix options */
    struct key_offer *key;   /* or NULL. These two must last until the handshake is released */
    struct own_syn *own_syn; /* open, or NULL for raw segments */
    bool any_port;           /* even one that cannot be guarded against an early reply */
    unsigned syn_retries;
    uint32_t timeout_ms;

    const struct handshake_events *events;
    void *owner;
};

struct handshake {
    struct client machine;
    struct routing routing;

    /* Private. */
    struct handshakes *handshakes;
    struct user *user;
    const struct handshake_events *events; /* NULL once released */
    void *owner;
    struct endpoint source;
    struct endpoint peer;
    struct reservation reservations[CLIENT_PORTS_MAX];
    unsigned reserved;
    enum hint taught;
    bool fast_open;
    bool has_cookie; /* of Fast Open, so the server may act on the SYN-U */
    bool any_port;
    uint16_t replay_port; /* 0 unless a Fast Open reply may have come before the hand-off */
    unsigned replayed;
    struct setback_key subject;
    struct syn_u syn_u;
    struct own_syn *own_syn;
    uint64_t own_syn_expiry;      /* or 0 */
    struct segment *early_answer; /* that the program's socket has yet to get, or NULL */
    unsigned early_answer_waits;
    GList link;
    uv_timer_t timer;
};

/* Microseconds, as the machine counts them. */
uint64_t handshake_now(void);

/*
 * Sends the SYNs, or waits for payload. On failure it returns NULL, with errno EMSGSIZE if the
 * options do not fit, EDQUOT if the user is at its limit, ENOKEY as for syn_u_compose, and
 * otherwise as from connect.
 */
struct handshake *handshake_start(struct handshakes *handshakes,
                                  const struct handshake_request *request);

/* Why handshake_start failed with `error`. */
enum reason handshake_failure(int error);

/* Call after giving the machine an input directly. */
void handshake_advance(struct handshake *handshake);

/* Connects `fd` as the winner, whose port it takes over. As for repair_connect. */
int handshake_hand_off(struct handshake *handshake, int fd, const struct socket_facts *facts,
                       struct repair *repair);

/* The owner has finished with it. It may stay a little longer, for a late answer to the SYN-U. */
void handshake_release(struct handshake *handshake);

/* Fill in the public fields first. */
void handshakes_open(struct handshakes *handshakes);

/* Those that are left must have been released. */
void handshakes_close(struct handshakes *handshakes);

/* False if the segment belongs to none of them. */
bool handshakes_receive(struct handshakes *handshakes, const struct segment *segment, int device);
void handshakes_receive_error(struct handshakes *handshakes, const struct icmp_error *error);
