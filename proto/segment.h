/* TCP segments as raw sockets see them, and the ICMP errors that quote them. */
#pragma once

#include "proto/bytes.h"
#include "proto/endpoint.h"

enum segment_flag {
    SEGMENT_FIN = 0x01,
    SEGMENT_SYN = 0x02,
    SEGMENT_RST = 0x04,
    SEGMENT_PSH = 0x08,
    SEGMENT_ACK = 0x10,
    SEGMENT_CONTROL = SEGMENT_FIN | SEGMENT_SYN | SEGMENT_RST | SEGMENT_ACK,
};

enum {
    SEGMENT_HEADER_SIZE = 20,
    SEGMENT_OPTIONS_MAX = 40,
    SEGMENT_MAX_SIZE = 65535,
};

/* There is no TOS here: RFC 2873 has a receiver ignore it. */
struct segment {
    struct endpoint source;
    struct endpoint destination;
    uint32_t seq;
    uint32_t ack;
    uint8_t flags;
    uint16_t window;
    struct bytes options; /* Outer */
    struct bytes data;
};

/*
 * Parses `tcp`, which travelled between the addresses already in `segment`. False if it is short
 * or its checksum is wrong. A checksum that covers just the pseudo-header is right too: that is
 * what a virtual link delivers.
 */
bool segment_parse(struct segment *segment, struct bytes tcp);

/* Likewise for a whole IPv4 packet, which supplies the addresses. */
bool segment_parse_ipv4(struct segment *segment, struct bytes packet);

/* From the TCP header on, with the options padded. */
size_t segment_size(const struct segment *segment);

/* Writes the TCP header, checksum and options, and returns their size. The data goes after them. */
size_t segment_put_header(const struct segment *segment,
                          uint8_t out[SEGMENT_HEADER_SIZE + SEGMENT_OPTIONS_MAX]);

/* The sequence number that follows `segment`. */
uint32_t segment_end(const struct segment *segment);

/* The RST that answers `segment` (RFC 9293 §3.10.7.1). */
struct segment segment_reset(const struct segment *segment);

/* The MSS of a path: what its MTU leaves after bare IP and TCP headers. */
uint16_t segment_mss(const struct endpoint *peer, unsigned mtu);

/* An ICMP error about a segment that this host sent. */
struct icmp_error {
    struct endpoint source; /* of that segment, so it is the local end */
    struct endpoint destination;
    uint32_t seq;
    int error; /* what a connecting socket would report */
};

/* False for any other message. The first takes a whole packet, the second an ICMPv6 message. */
bool icmp_error_parse_ipv4(struct icmp_error *out, struct bytes packet);
bool icmp_error_parse_ipv6(struct icmp_error *out, struct bytes message);
