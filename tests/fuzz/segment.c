/* Whatever a raw socket may hear. A segment that parses must survive being written out again. */
#include "proto/offer.h"
#include "tests/fuzz/fuzzer.h"

#include <stdlib.h>
#include <string.h>

enum {
    CHECKSUM_AT = 16,
};

static bool same(struct bytes a, struct bytes b)
{
    return a.size == b.size && (a.size == 0 || memcmp(a.data, b.data, a.size) == 0);
}

static void check(const struct segment *segment)
{
    static uint8_t wire[SEGMENT_MAX_SIZE];
    struct segment again = {.source = segment->source, .destination = segment->destination};

    offer_read(segment->options, NULL);
    bytes_put(wire + segment_put_header(segment, wire), segment->data);
    if (!segment_parse(&again, (struct bytes){wire, segment_size(segment)}) ||
        again.seq != segment->seq || again.flags != segment->flags ||
        !same(again.options, segment->options) || !same(again.data, segment->data))
        abort();
}

/* The fuzzer would seldom find a checksum. Between these addresses, a virtual link's is simple. */
static void check_with_checksum(struct bytes input)
{
    uint8_t *tcp = malloc(input.size);
    struct segment segment = {0};

    bytes_put(tcp, input);
    store16(tcp + CHECKSUM_AT, (uint16_t)(IPPROTO_TCP + input.size));
    if (segment_parse(&segment, (struct bytes){tcp, input.size}))
        check(&segment);
    free(tcp);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct bytes input = {data, size_min(size, SEGMENT_MAX_SIZE)};
    struct segment segment;
    struct icmp_error error;

    icmp_error_parse_ipv4(&error, input);
    icmp_error_parse_ipv6(&error, input);
    if (segment_parse_ipv4(&segment, input))
        check(&segment);
    if (size >= SEGMENT_HEADER_SIZE)
        check_with_checksum(input);
    return 0;
}
