#include "proto/network.h"

#include <arpa/inet.h>
#include <stdio.h>
#include <string.h>

/* Reads a decimal number of at most `max`, and moves `*text` past it. */
static bool take_number(const char **text, unsigned max, unsigned *out)
{
    const char *start = *text;

    for (*out = 0; **text >= '0' && **text <= '9' && *out <= max; (*text)++)
        *out = *out * 10 + (unsigned)(**text - '0');
    return *text != start && *out <= max;
}

/* Reads the address at the start of `text`, and returns what follows it, or NULL. */
static const char *take_address(char *text, struct endpoint *out, unsigned *bits)
{
    bool bracketed = text[0] == '[';
    bool v6 = bracketed || strchr(text, ':') != strrchr(text, ':');
    char *start = text + bracketed;
    char *end = start + strcspn(start, bracketed ? "]" : v6 ? "/" : "/:");
    char delimiter = *end;
    struct in_addr v4 = {0};

    *end = '\0';
    int parsed = v6 ? inet_pton(AF_INET6, start, out->address) : inet_pton(AF_INET, start, &v4);
    *end = delimiter;
    if (parsed != 1 || (bracketed && delimiter != ']'))
        return NULL;
    if (!v6)
        *out = endpoint_v4(&v4, 0);
    *bits = v6 ? 128 : 32;
    return end + bracketed;
}

const char *network_parse(struct network *out, const char *text, size_t size)
{
    char copy[NETWORK_TEXT_SIZE];
    const char *rest = copy;
    unsigned bits = 0;
    unsigned port = 0;

    if (size == 0 || size >= sizeof copy || memchr(text, '\0', size))
        return "not an address";
    memcpy(copy, text, size);
    copy[size] = '\0';

    *out = (struct network){.any_address = strrchr(copy, ':') == copy, .prefix_bits = 128};
    if (!out->any_address) {
        rest = take_address(copy, &out->base, &bits);
        if (!rest)
            return "not a numeric IPv4 or IPv6 address";
    }
    if (*rest == '/') {
        unsigned length;

        rest++;
        if (!take_number(&rest, bits, &length))
            return bits == 32 ? "the prefix length is not 0 to 32"
                              : "the prefix length is not 0 to 128";
        out->prefix_bits = (uint8_t)(128 - bits + length);
    }
    if (*rest == ':') {
        rest++;
        if (!take_number(&rest, UINT16_MAX, &port) || port == 0)
            return "the port is not 1 to 65535";
    }
    out->base.port = (uint16_t)port;
    return *rest == '\0' ? NULL : "unexpected text at its end";
}

bool network_contains(const struct network *network, const struct endpoint *peer)
{
    size_t whole = network->prefix_bits / 8;
    unsigned extra = network->prefix_bits % 8;

    if (network->base.port != 0 && network->base.port != peer->port)
        return false;
    if (network->any_address)
        return true;
    /* ::/0 means all of IPv6, although the mapped addresses lie within it. */
    if (endpoint_is_v4(peer) != endpoint_is_v4(&network->base))
        return false;
    return memcmp(network->base.address, peer->address, whole) == 0 &&
           (extra == 0 ||
            (network->base.address[whole] ^ peer->address[whole]) >> (8 - extra) == 0);
}

bool network_other_reading(struct network *out, const char *text)
{
    const char *colon = strrchr(text, ':');
    char bracketed[NETWORK_TEXT_SIZE];

    if (!colon || strpbrk(text, "[/"))
        return false;

    int size = snprintf(bracketed, sizeof bracketed, "[%.*s]%s", (int)(colon - text), text, colon);

    return !network_parse(out, bracketed, (size_t)size);
}

char *network_format(const struct network *network, char out[NETWORK_TEXT_SIZE])
{
    bool v4 = endpoint_is_v4(&network->base) && network->prefix_bits >= 8 * ENDPOINT_V4_OFFSET;
    char address[INET6_ADDRSTRLEN];
    char *end = out;

    inet_ntop(v4 ? AF_INET : AF_INET6, network->base.address + (v4 ? ENDPOINT_V4_OFFSET : 0),
              address, sizeof address);
    *end = '\0';
    if (!network->any_address)
        end += snprintf(end, sizeof address + 2, v4 ? "%s" : "[%s]", address);
    if (network->prefix_bits < 128)
        end += snprintf(end, sizeof "/128", "/%u",
                        (uint8_t)(network->prefix_bits - (v4 ? 8 * ENDPOINT_V4_OFFSET : 0)));
    if (network->base.port != 0)
        (void)snprintf(end, sizeof ":65535", ":%u", network->base.port);
    return out;
}
