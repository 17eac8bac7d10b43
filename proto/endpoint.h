/* One type for an IPv4 or IPv6 address with a port. IPv4 is held in its mapped form. */
#pragma once

#include <netinet/in.h>
#include <stdbool.h>
#include <stdint.h>

/* No padding, so it can be hashed and compared as memory. */
struct endpoint {
    uint8_t address[16];
    uint16_t port; /* host order */
};

union socket_address {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

enum {
    ENDPOINT_V4_OFFSET = 12, /* of the IPv4 address within the mapped form */
    ENDPOINT_TEXT_SIZE = INET6_ADDRSTRLEN + sizeof("[]:65535"),
};

struct endpoint endpoint_v4(const void *address, uint16_t port);
bool endpoint_is_v4(const struct endpoint *endpoint);
bool endpoint_equal(const struct endpoint *a, const struct endpoint *b);
uint32_t endpoint_hash(const struct endpoint *endpoint);

/* 0.0.0.0 or ::, whatever the port. */
bool endpoint_is_unspecified(const struct endpoint *endpoint);
bool endpoint_is_link_local(const struct endpoint *endpoint); /* IPv6, so it needs a scope */

/* Where connecting to `peer` from `local` leads: an unspecified address means this host. */
struct endpoint endpoint_resolve(const struct endpoint *peer, const struct endpoint *local);

/* False if `address` is short, or neither AF_INET nor AF_INET6. */
bool endpoint_from_sockaddr(struct endpoint *out, const struct sockaddr *address, socklen_t size);

/* The address as a socket of `family` takes it. AF_INET needs an IPv4 endpoint. */
socklen_t endpoint_to_sockaddr(const struct endpoint *endpoint, int family,
                               union socket_address *out);

/* "192.0.2.1" or "2001:db8::1". Returns `out`. */
char *endpoint_format_address(const struct endpoint *endpoint, char out[ENDPOINT_TEXT_SIZE]);

/* "192.0.2.1:80" or "[2001:db8::1]:80". Returns `out`. */
char *endpoint_format(const struct endpoint *endpoint, char out[ENDPOINT_TEXT_SIZE]);
