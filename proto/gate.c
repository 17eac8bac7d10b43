#include "proto/gate.h"

#include "proto/network.h"

#include <string.h>

/* Scratch words. The first four are the source address, in its mapped form. */
enum slot {
    LAST_WORD = 3,
    IP_VERSION,
    LOCAL_PORT,
};

enum {
    GATE_TAG = 0x47415445,
    WORD_BITS = 32,
    IPV4_SOURCE_AT = 12,
    IPV6_SOURCE_AT = 8,
    NETWORK_LENGTH_MAX = 17, /* in instructions */
};

#define KEEP UINT32_MAX
#define DROP 0U
#define IN_IP_HEADER(at) ((uint32_t)SKF_NET_OFF + (at))
#define LOAD_WORD(at) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, IN_IP_HEADER(at))

/* A SYN with data is a SYN-U, or one that Linux will send again without. */
static const struct sock_filter on_syn[] = {
    BPF_STMT(BPF_LD | BPF_B | BPF_ABS, 12),
    BPF_STMT(BPF_ALU | BPF_RSH, 4),
    BPF_STMT(BPF_ALU | BPF_LSH, 2),
    BPF_STMT(BPF_LDX | BPF_W | BPF_LEN, 0),
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_X, 0, 1, 0),
    BPF_STMT(BPF_RET | BPF_K, DROP),

    BPF_STMT(BPF_LD | BPF_W | BPF_ABS, (uint32_t)SKF_AD_OFF + SKF_AD_MARK),
    BPF_JUMP(BPF_JMP | BPF_JEQ, GATE_KNOCK_MARK, 0, 1),
    BPF_STMT(BPF_RET | BPF_K, KEEP),

    BPF_STMT(BPF_LD | BPF_H | BPF_ABS, 2),
    BPF_STMT(BPF_ST, LOCAL_PORT),
    LOAD_WORD(IPV6_SOURCE_AT), /* an IPv4 header is long enough, and these go unused */
    BPF_STMT(BPF_ST, 0),
    LOAD_WORD(IPV6_SOURCE_AT + 4),
    BPF_STMT(BPF_ST, 1),
    LOAD_WORD(IPV6_SOURCE_AT + 8),
    BPF_STMT(BPF_ST, 2),
    BPF_STMT(BPF_LD | BPF_B | BPF_ABS, IN_IP_HEADER(0)),
    BPF_STMT(BPF_ALU | BPF_RSH, 4),
    BPF_STMT(BPF_ST, IP_VERSION),
    BPF_JUMP(BPF_JMP | BPF_JEQ, 4, 0, 2),
    LOAD_WORD(IPV4_SOURCE_AT),
    BPF_STMT(BPF_JMP | BPF_JA, 1),
    LOAD_WORD(IPV6_SOURCE_AT + 12),
    BPF_STMT(BPF_ST, LAST_WORD),
};

static void emit(struct filter *out, uint16_t code, uint32_t k)
{
    out->code[out->length++] = (struct sock_filter){code, 0, 0, k};
}

static void test_word(struct filter *out, unsigned slot, uint32_t mask, uint32_t value)
{
    emit(out, BPF_LD | BPF_MEM, slot);
    if (mask != UINT32_MAX)
        emit(out, BPF_ALU | BPF_AND, mask);
    emit(out, BPF_JMP | BPF_JEQ, value & mask);
}

static void test_address(struct filter *out, const struct network *network)
{
    bool ipv4 = endpoint_is_v4(&network->base);

    test_word(out, IP_VERSION, UINT32_MAX, ipv4 ? 4 : 6);
    for (unsigned word = ipv4 ? LAST_WORD : 0; word * WORD_BITS < network->prefix_bits; word++) {
        size_t bits = size_min(network->prefix_bits - word * WORD_BITS, WORD_BITS);

        test_word(out, word, UINT32_MAX << (WORD_BITS - bits),
                  load32(network->base.address + word * sizeof(uint32_t)));
    }
}

/* As network_contains. Each test that fails leads past the verdict. */
static void test_network(struct filter *out, const struct network *network, uint32_t verdict)
{
    unsigned short start = out->length;

    if (network->base.port != 0)
        test_word(out, LOCAL_PORT, UINT32_MAX, network->base.port);
    if (!network->any_address)
        test_address(out, network);
    emit(out, BPF_RET | BPF_K, verdict);
    for (unsigned short at = start; at < out->length; at++)
        if (BPF_CLASS(out->code[at].code) == BPF_JMP)
            out->code[at].jf = (uint8_t)(out->length - at - 1);
}

static bool test_networks(struct filter *out, struct bytes list, uint32_t verdict)
{
    struct network network;

    while (list.size >= sizeof network) {
        if (out->length + NETWORK_LENGTH_MAX >= FILTER_MAX_LENGTH)
            return false;
        memcpy(&network, bytes_take(&list, sizeof network).data, sizeof network);
        test_network(out, &network, verdict);
    }
    return true;
}

bool gate_build(struct filter *out, struct bytes only, struct bytes except)
{
    out->length = 0;
    emit(out, BPF_LD | BPF_IMM, GATE_TAG);
    filter_add_all_but_syns(out);
    memcpy(out->code + out->length, on_syn, sizeof on_syn);
    out->length += sizeof on_syn / sizeof *on_syn;
    if (!test_networks(out, except, KEEP) || !test_networks(out, only, DROP))
        return false;
    emit(out, BPF_RET | BPF_K, only.size > 0 ? KEEP : DROP);
    return true;
}

bool filter_is_gate(const struct filter *filter)
{
    return filter->length > 0 && filter->code[0].code == (BPF_LD | BPF_IMM) &&
           filter->code[0].k == GATE_TAG;
}
