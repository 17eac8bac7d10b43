#include "tests/unit/server/listener.h"

#include "proto/deframer.h"

#include <string.h>

/* No secret, but every octet counts. */
static void toy_mac(const struct bytes *parts, size_t count, uint8_t out[MAC_SIZE])
{
    uint64_t hash = 0xCBF29CE484222325;

    for (size_t part = 0; part < count; part++)
        for (size_t i = 0; i < parts[part].size; i++)
            hash = (hash ^ parts[part].data[i]) * 0x100000001B3;
    for (size_t at = 0; at < MAC_SIZE; at += sizeof hash)
        memcpy(out + at, &hash, sizeof hash);
}

struct responder sample_responder(void)
{
    return (struct responder){
        .offer = {.mss = 1460, .scales_window = true, .window_scale = 9, .sack_ok = true},
        .window = 65160,
        .path_mss = 1460,
        .isn = SERVER_ISN,
        .now = 100000,
        .mac = toy_mac,
    };
}

struct segment sample_syn(struct bytes data)
{
    static const uint8_t outer[] = {2, 4, 0x05, 0x78, 4, 2, 3, 3, 7, 1, 1, 1};

    return (struct segment){
        .source = endpoint_v4((uint8_t[]){192, 0, 2, 1}, 4000),
        .destination = endpoint_v4((uint8_t[]){192, 0, 2, 2}, 80),
        .seq = CLIENT_ISN,
        .flags = SEGMENT_SYN,
        .window = 64240,
        .options = {outer, sizeof outer},
        .data = data,
    };
}

struct segment echo_of(const struct segment *syn_ack)
{
    static uint8_t frame[SEGMENT_MAX_SIZE];
    struct syn_data data = {0};

    syn_data_decode(syn_ack->data, &data);
    store32(frame, (uint32_t)data.suffix.size | 1);
    bytes_put(frame + FRAME_HEADER_SIZE, data.suffix);
    return (struct segment){
        .source = syn_ack->destination,
        .destination = syn_ack->source,
        .seq = syn_ack->ack,
        .ack = segment_end(syn_ack),
        .flags = SEGMENT_ACK,
        .window = 502,
        .data = {frame, FRAME_HEADER_SIZE + data.suffix.size},
    };
}
