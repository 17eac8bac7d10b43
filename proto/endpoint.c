#include "proto/endpoint.h"

#include <arpa/inet.h>
#include <stdio.h>
#include <string.h>

static const uint8_t mapped_prefix[ENDPOINT_V4_OFFSET] = {[10] = 0xFF, [11] = 0xFF};

struct endpoint endpoint_v4(const void *address, uint16_t port)
{
    struct endpoint endpoint = {.port = port};

    memcpy(endpoint.address, mapped_prefix, sizeof mapped_prefix);
    memcpy(endpoint.address + ENDPOINT_V4_OFFSET, address, sizeof(struct in_addr));
    return endpoint;
}

bool endpoint_is_v4(const struct endpoint *endpoint)
{
    return memcmp(endpoint->address, mapped_prefix, sizeof mapped_prefix) == 0;
}

bool endpoint_equal(const struct endpoint *a, const struct endpoint *b)
{
    return a->port == b->port && memcmp(a->address, b->address, sizeof a->address) == 0;
}

uint32_t endpoint_hash(const struct endpoint *endpoint)
{
    uint32_t hash = endpoint->port;

    for (size_t i = 0; i < sizeof endpoint->address; i++)
        hash = (hash ^ endpoint->address[i]) * 16777619U; /* FNV-1a's prime */
    return hash;
}

bool endpoint_is_unspecified(const struct endpoint *endpoint)
{
    static const uint8_t zeros[sizeof endpoint->address];
    size_t start = endpoint_is_v4(endpoint) ? ENDPOINT_V4_OFFSET : 0;

    return memcmp(endpoint->address + start, zeros, sizeof zeros - start) == 0;
}

bool endpoint_is_link_local(const struct endpoint *endpoint)
{
    return endpoint->address[0] == 0xFE && (endpoint->address[1] & 0xC0) == 0x80;
}

struct endpoint endpoint_resolve(const struct endpoint *peer, const struct endpoint *local)
{
    static const uint8_t loopback_v4[] = {127, 0, 0, 1};
    struct endpoint host = {.address[sizeof host.address - 1] = 1};

    if (!endpoint_is_unspecified(peer))
        return *peer;
    if (endpoint_is_v4(peer))
        host = endpoint_is_unspecified(local) ? endpoint_v4(loopback_v4, 0) : *local;
    host.port = peer->port;
    return host;
}

bool endpoint_from_sockaddr(struct endpoint *out, const struct sockaddr *address, socklen_t size)
{
    union socket_address copy;

    if (size < sizeof copy.v4)
        return false;
    memcpy(&copy, address, size < sizeof copy ? size : sizeof copy);
    if (copy.any.sa_family == AF_INET) {
        *out = endpoint_v4(&copy.v4.sin_addr, ntohs(copy.v4.sin_port));
        return true;
    }
    if (copy.any.sa_family != AF_INET6 || size < sizeof copy.v6)
        return false;
    memcpy(out->address, &copy.v6.sin6_addr, sizeof out->address);
    out->port = ntohs(copy.v6.sin6_port);
    return true;
}

socklen_t endpoint_to_sockaddr(const struct endpoint *endpoint, int family,
                               union socket_address *out)
{
    memset(out, 0, sizeof *out);
    out->any.sa_family = (sa_family_t)family;
    if (family == AF_INET) {
        out->v4.sin_port = htons(endpoint->port);
        memcpy(&out->v4.sin_addr, endpoint->address + ENDPOINT_V4_OFFSET, sizeof out->v4.sin_addr);
        return sizeof out->v4;
    }
    out->v6.sin6_port = htons(endpoint->port);
    memcpy(&out->v6.sin6_addr, endpoint->address, sizeof out->v6.sin6_addr);
    return sizeof out->v6;
}

char *endpoint_format_address(const struct endpoint *endpoint, char out[ENDPOINT_TEXT_SIZE])
{
    if (endpoint_is_v4(endpoint))
        inet_ntop(AF_INET, endpoint->address + ENDPOINT_V4_OFFSET, out, ENDPOINT_TEXT_SIZE);
    else
        inet_ntop(AF_INET6, endpoint->address, out, ENDPOINT_TEXT_SIZE);
    return out;
}

char *endpoint_format(const struct endpoint *endpoint, char out[ENDPOINT_TEXT_SIZE])
{
    char address[ENDPOINT_TEXT_SIZE];

    snprintf(out, ENDPOINT_TEXT_SIZE, endpoint_is_v4(endpoint) ? "%.45s:%u" : "[%.45s]:%u",
             endpoint_format_address(endpoint, address), endpoint->port);
    return out;
}
