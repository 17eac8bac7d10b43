/* What the daemon needs to know of a socket that a caller has passed. */
#pragma once

#include "daemon/net/route.h"
#include "proto/offer.h"
#include "proto/reason.h"

struct socket_facts {
    int family;
    int state;             /* TCP_CLOSE or TCP_LISTEN */
    uint64_t cookie;       /* SO_COOKIE */
    struct endpoint local; /* as bound: the address and the port may each be zero */
    bool v6_only;
    bool reuses_address;
    bool defers_connect; /* TCP_FASTOPEN_CONNECT */
    bool unshared;       /* the daemon made it, so nobody else can interfere */
    uint32_t attached;   /* octets of filter, MD5 keys and the like that hang on the socket */
    int receive_buffer;
    int max_segment;  /* TCP_MAXSEG, or 0 */
    int window_clamp; /* TCP_WINDOW_CLAMP, or 0 */

    /* Of a client only. */
    int port_range; /* IP_LOCAL_PORT_RANGE, or 0 */
    unsigned syn_retries;
    uint32_t timeout_ms; /* TCP_USER_TIMEOUT */
};

/*
 * REASON_NONE for a TCP socket of this network namespace that is closed or listening, and uses
 * nothing that raw segments would lack. `attached` is for the caller to judge.
 */
enum reason inspect_socket(int fd, struct socket_facts *out);

/*
 * Also demands what a connect does: closed, with nothing attached. With REASON_EXPLICIT_PORT the
 * facts are whole, but no port of the daemon's choosing will do.
 */
enum reason inspect_client(int fd, struct socket_facts *out);

/*
 * Likewise in twelve fewer system calls, on the caller's word that it has set no option. That word
 * gains it nothing, for it could as well set them after the inspection. `cookie` is left 0.
 */
enum reason inspect_pristine(int fd, struct socket_facts *out);

/* For a socket whose program is known to have set TCP_MAXSEG: 536 looks as if it had not. */
void inspect_max_segment(int fd, struct socket_facts *facts);

/* An AF_INET6 socket has one set for each IP version. */
struct routing inspect_routing(int fd, bool ipv4);

/*
 * What the kernel would offer on this socket's SYN, on a path whose MSS is `path_mss`, with the
 * window to advertise. The timestamp's value is left to the caller.
 */
struct offer inspect_offer(const struct socket_facts *facts, uint16_t path_mss, uint16_t *window);

/* Has the host's settings read afresh when they are next needed, not within a second. */
void inspect_forget(void);

/* A number under /proc/sys/net, such as "ipv4/tcp_syn_retries": the `field`th from 0. */
long inspect_sysctl(const char *name, int field, long fallback);
