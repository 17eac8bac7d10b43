#include "proto/segment.h"

#include "proto/option.h"

#include <errno.h>
#include <netinet/icmp6.h>
#include <netinet/ip_icmp.h>
#include <string.h>

enum {
    IPV4_HEADER_SIZE = 20,
    IPV6_HEADER_SIZE = 40,
    IPV4_FRAGMENT_OFFSET = 0x1FFF,
    ICMP_HEADER_SIZE = 8,
    QUOTED_TCP_SIZE = 8, /* the ports and the sequence number: all that RFC 792 promises */
    CHECKSUM_OFFSET = 16,
    SUM_OF_INTACT_DATA = 0xFFFF,
};

static uint16_t sum_add(uint64_t sum, struct bytes data)
{
    size_t at = 0;

    for (; at + 1 < data.size; at += 2)
        sum += load16(data.data + at);
    if (at < data.size)
        sum += (unsigned)data.data[at] << 8;
    while (sum > UINT16_MAX)
        sum = (sum & UINT16_MAX) + (sum >> 16);
    return (uint16_t)sum;
}

/* Serves IPv4 too: the prefix of a mapped address adds 0xFFFF, which is zero to this sum. */
static uint16_t sum_pseudo_header(const struct segment *segment, size_t size)
{
    struct bytes source = {segment->source.address, sizeof segment->source.address};
    struct bytes destination = {segment->destination.address, sizeof segment->source.address};

    return sum_add(sum_add(IPPROTO_TCP + size, source), destination);
}

bool segment_parse(struct segment *segment, struct bytes tcp)
{
    if (tcp.size < SEGMENT_HEADER_SIZE)
        return false;

    const uint8_t *header = tcp.data;
    size_t header_size = (size_t)(header[12] >> 4) * 4;
    uint16_t pseudo = sum_pseudo_header(segment, tcp.size);

    if (header_size < SEGMENT_HEADER_SIZE || header_size > tcp.size ||
        (load16(header + CHECKSUM_OFFSET) != pseudo && sum_add(pseudo, tcp) != SUM_OF_INTACT_DATA))
        return false;

    segment->source.port = load16(header);
    segment->destination.port = load16(header + 2);
    segment->seq = load32(header + 4);
    segment->ack = load32(header + 8);
    segment->flags = header[13];
    segment->window = load16(header + 14);
    bytes_take(&tcp, SEGMENT_HEADER_SIZE);
    segment->options = bytes_take(&tcp, header_size - SEGMENT_HEADER_SIZE);
    segment->data = tcp;
    return true;
}

/* Takes an IPv4 header off `packet`, provided that the start of `protocol` follows it. */
static bool take_ipv4(struct bytes *packet, uint8_t protocol, struct endpoint *source,
                      struct endpoint *destination)
{
    if (packet->size < IPV4_HEADER_SIZE)
        return false;

    const uint8_t *header = packet->data;
    size_t header_size = (size_t)(header[0] & 0x0F) * 4;

    if (header[0] >> 4 != 4 || header_size < IPV4_HEADER_SIZE || header_size > packet->size ||
        (load16(header + 6) & IPV4_FRAGMENT_OFFSET) != 0 || header[9] != protocol)
        return false;
    *source = endpoint_v4(header + 12, 0);
    *destination = endpoint_v4(header + 16, 0);
    bytes_take(packet, header_size);
    return true;
}

bool segment_parse_ipv4(struct segment *segment, struct bytes packet)
{
    return take_ipv4(&packet, IPPROTO_TCP, &segment->source, &segment->destination) &&
           segment_parse(segment, packet);
}

size_t segment_size(const struct segment *segment)
{
    return SEGMENT_HEADER_SIZE + options_padded_size(segment->options.size) + segment->data.size;
}

size_t segment_put_header(const struct segment *segment,
                          uint8_t out[SEGMENT_HEADER_SIZE + SEGMENT_OPTIONS_MAX])
{
    size_t size = segment_size(segment) - segment->data.size;

    memset(out, 0, size);
    store16(out, segment->source.port);
    store16(out + 2, segment->destination.port);
    store32(out + 4, segment->seq);
    store32(out + 8, segment->ack);
    out[12] = (uint8_t)(size / 4 << 4);
    out[13] = segment->flags;
    store16(out + 14, segment->window);
    bytes_put(out + SEGMENT_HEADER_SIZE, segment->options);

    uint16_t sum = sum_pseudo_header(segment, segment_size(segment));
    sum = sum_add(sum_add(sum, (struct bytes){out, size}), segment->data);
    store16(out + CHECKSUM_OFFSET, (uint16_t)~sum);
    return size;
}

uint32_t segment_end(const struct segment *segment)
{
    return segment->seq + (uint32_t)segment->data.size + !!(segment->flags & SEGMENT_SYN) +
           !!(segment->flags & SEGMENT_FIN);
}

struct segment segment_reset(const struct segment *segment)
{
    struct segment reset = {
        .source = segment->destination,
        .destination = segment->source,
        .flags = SEGMENT_RST,
    };

    if (segment->flags & SEGMENT_ACK) {
        reset.seq = segment->ack;
    } else {
        reset.flags |= SEGMENT_ACK;
        reset.ack = segment_end(segment);
    }
    return reset;
}

uint16_t segment_mss(const struct endpoint *peer, unsigned mtu)
{
    size_t headers =
        SEGMENT_HEADER_SIZE + (endpoint_is_v4(peer) ? IPV4_HEADER_SIZE : IPV6_HEADER_SIZE);

    return mtu > headers ? (uint16_t)(size_min(mtu, SEGMENT_MAX_SIZE) - headers) : 0;
}

static bool read_quoted_tcp(struct icmp_error *out, struct bytes tcp)
{
    if (tcp.size < QUOTED_TCP_SIZE)
        return false;
    out->source.port = load16(tcp.data);
    out->destination.port = load16(tcp.data + 2);
    out->seq = load32(tcp.data + 4);
    return true;
}

/* What Linux makes of each message, or 0. */
static int errno_from_icmp(uint8_t type, uint8_t code)
{
    static const int unreachable[NR_ICMP_UNREACH + 1] = {
        [ICMP_NET_UNREACH] = ENETUNREACH,   [ICMP_PROT_UNREACH] = ENOPROTOOPT,
        [ICMP_PORT_UNREACH] = ECONNREFUSED, [ICMP_FRAG_NEEDED] = EMSGSIZE,
        [ICMP_SR_FAILED] = EOPNOTSUPP,      [ICMP_NET_UNKNOWN] = ENETUNREACH,
        [ICMP_HOST_UNKNOWN] = EHOSTDOWN,    [ICMP_HOST_ISOLATED] = ENONET,
        [ICMP_NET_ANO] = ENETUNREACH,       [ICMP_NET_UNR_TOS] = ENETUNREACH,
    };

    if (type == ICMP_DEST_UNREACH && code <= NR_ICMP_UNREACH)
        return unreachable[code] ? unreachable[code] : EHOSTUNREACH;
    if (type == ICMP_TIME_EXCEEDED && code == ICMP_EXC_TTL)
        return EHOSTUNREACH;
    return type == ICMP_PARAMETERPROB ? EPROTO : 0;
}

bool icmp_error_parse_ipv4(struct icmp_error *out, struct bytes packet)
{
    if (!take_ipv4(&packet, IPPROTO_ICMP, &out->source, &out->destination) ||
        packet.size < ICMP_HEADER_SIZE || sum_add(0, packet) != SUM_OF_INTACT_DATA)
        return false;

    const uint8_t *header = bytes_take(&packet, ICMP_HEADER_SIZE).data;
    out->error = errno_from_icmp(header[0], header[1]);
    return out->error != 0 && take_ipv4(&packet, IPPROTO_TCP, &out->source, &out->destination) &&
           read_quoted_tcp(out, packet);
}

static int errno_from_icmpv6(uint8_t type, uint8_t code)
{
    static const int unreachable[] = {
        ENETUNREACH, EACCES, EHOSTUNREACH, EHOSTUNREACH, ECONNREFUSED, EACCES, EACCES,
    };

    switch (type) {
    case ICMP6_DST_UNREACH:
        return code < sizeof unreachable / sizeof *unreachable ? unreachable[code] : EPROTO;
    case ICMP6_PACKET_TOO_BIG:
        return EMSGSIZE;
    case ICMP6_TIME_EXCEEDED:
        return EHOSTUNREACH;
    case ICMP6_PARAM_PROB:
        return EPROTO;
    default:
        return 0;
    }
}

/* The kernel has verified the checksum. Our segments have no extension headers to skip. */
bool icmp_error_parse_ipv6(struct icmp_error *out, struct bytes message)
{
    if (message.size < ICMP_HEADER_SIZE + IPV6_HEADER_SIZE)
        return false;

    const uint8_t *header = bytes_take(&message, ICMP_HEADER_SIZE).data;
    const uint8_t *quoted = bytes_take(&message, IPV6_HEADER_SIZE).data;

    out->error = errno_from_icmpv6(header[0], header[1]);
    memcpy(out->source.address, quoted + 8, sizeof out->source.address);
    memcpy(out->destination.address, quoted + 24, sizeof out->destination.address);
    return out->error != 0 && quoted[0] >> 4 == 6 && quoted[6] == IPPROTO_TCP &&
           !endpoint_is_v4(&out->source) && !endpoint_is_v4(&out->destination) &&
           read_quoted_tcp(out, message);
}
