/*
 * Classic BPF programs that divide segments between the kernel and the daemon.
 *
 * A listener hides exactly what the daemon's raw socket takes, as both programs come from one
 * description: SYN-Us in either layout, SYN-Os, Alternative SYN-Us and echoes of our cookies.
 */
#pragma once

#include <linux/filter.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    FILTER_MAX_LENGTH = 2048,
    FILTER_MAX_PORTS = 128,
    FILTER_COOKIE_TAG = 0x9C5B, /* begins our cookies, so that payload is not mistaken for one */
};

struct filter {
    unsigned short length;
    struct sock_filter code[FILTER_MAX_LENGTH];
};

/* Where a socket's filter finds the first octet of a packet. */
enum filter_origin {
    FILTER_AT_TCP,  /* TCP sockets, and raw IPv6 ones */
    FILTER_AT_IPV4, /* raw IPv4 sockets */
};

bool filter_equal(const struct filter *a, const struct filter *b);

/* Drops what is the daemon's. Ordinary Connections inherit it from their listener. */
void filter_for_listener(struct filter *out);

/* Appends the part of that which judges all but SYNs. They go on to whatever follows. */
void filter_add_all_but_syns(struct filter *out);

/* Passes what a listener's filter drops. */
void filter_for_server(struct filter *out, enum filter_origin origin);

/* Passes that, and any SYN to these local ports, or to all if they exceed FILTER_MAX_PORTS. */
void filter_for_server_ports(struct filter *out, enum filter_origin origin, const uint16_t *ports,
                             size_t count);

/* For a socket that has sent a SYN-U itself: drops any SYN/ACK that is not Upgraded. */
void filter_for_own_syn_u(struct filter *out);

/* Likewise by Magic Number A in head layout alone, as a short filter is quicker to attach. */
struct sock_fprog filter_for_direct_syn_u(void);

/* Passes SYN/ACKs and RSTs. */
void filter_for_client(struct filter *out, enum filter_origin origin);

/* Passes those, and any segment to one of up to FILTER_MAX_PORTS local ports. */
void filter_for_client_ports(struct filter *out, enum filter_origin origin, const uint16_t *ports,
                             size_t count);
