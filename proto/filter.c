/*
 * Classic BPF jumps only forwards, by at most 255 instructions, and a load past the end of the
 * packet drops it. So the walk over the Outer options is unrolled, each block of tests has exits of
 * its own, and each load is guarded: a listener must never lose a segment by accident.
 */
#include "proto/filter.h"

#include "proto/option.h"
#include "proto/segment.h"
#include "proto/syn_data.h"

#include <linux/if_packet.h>
#include <string.h>

/* Scratch words. The first three are offsets into the packet. */
enum slot {
    OPTIONS_START,
    LAST_OPTION_WORD,
    DATA_START,
    DATA_SIZE,
    INNER_OPTIONS_SIZE,
    SENT_PAYLOAD_SIZE,
};

/* Jump targets. Smaller values skip that many instructions. */
enum target {
    NEXT = 0,
    BLOCK_END = 0xFD,
    MATCH,
    MISS,
};

enum {
    WORD = 4,
    LEN_BITS = 3,
    WORD_COUNT_BITS = 0xFFFC, /* InOO or SOO, in octets */
    ECHO_TESTED_SIZE = 14,    /* a jumbo header, then kind, length, ExID and tag */
    FLAG_OPTION = OPTION_EXPERIMENT << 8 | WORD,
};

#define KEEP UINT32_MAX
#define DROP 0U

struct builder {
    struct filter *out;
    unsigned short block; /* where the open block begins */
    uint32_t on_match;
};

static void emit(struct builder *b, uint16_t code, uint32_t k)
{
    b->out->code[b->out->length++] = (struct sock_filter){code, 0, 0, k};
}

static void branch(struct builder *b, uint16_t test, uint32_t k, uint8_t yes, uint8_t no)
{
    b->out->code[b->out->length++] = (struct sock_filter){BPF_JMP | test, yes, no, k};
}

static uint8_t resolve(uint8_t target, unsigned to_end)
{
    if (target < BLOCK_END)
        return target;
    return (uint8_t)(to_end - (target == MATCH ? 2 : target == MISS ? 1 : 0));
}

/* Gives the block its two exits. Its last instruction must be a jump. */
static void close_block(struct builder *b)
{
    emit(b, BPF_RET | BPF_K, b->on_match);
    emit(b, BPF_RET | BPF_K, ~b->on_match);
    for (; b->block < b->out->length; b->block++) {
        struct sock_filter *instruction = &b->out->code[b->block];
        unsigned to_end = b->out->length - b->block - 1U;

        instruction->jt = resolve(instruction->jt, to_end);
        instruction->jf = resolve(instruction->jf, to_end);
    }
}

/* Leaves the offset of the TCP header in X, and its control flags in A. */
static void load_flags(struct builder *b, enum filter_origin origin)
{
    emit(b, BPF_LD | BPF_W | BPF_ABS, (uint32_t)SKF_AD_OFF + SKF_AD_PKTTYPE);
    branch(b, BPF_JEQ, PACKET_HOST, NEXT, MISS);
    emit(b, origin == FILTER_AT_IPV4 ? BPF_LDX | BPF_B | BPF_MSH : BPF_LDX | BPF_IMM, 0);
    emit(b, BPF_LD | BPF_B | BPF_IND, 13);
    emit(b, BPF_ALU | BPF_AND, SEGMENT_CONTROL);
}

/* From X at the TCP header, to X at its data, with the data's size in A. */
static void find_data(struct builder *b)
{
    emit(b, BPF_LD | BPF_B | BPF_IND, 12);
    emit(b, BPF_ALU | BPF_RSH, 4);
    emit(b, BPF_ALU | BPF_LSH, 2);
    emit(b, BPF_ALU | BPF_ADD | BPF_X, 0);
    emit(b, BPF_MISC | BPF_TAX, 0);
    emit(b, BPF_LD | BPF_W | BPF_LEN, 0);
    emit(b, BPF_ALU | BPF_SUB | BPF_X, 0);
}

/* An EchoCookie option that holds our tag, at X + `at`. */
static void test_cookie_option(struct builder *b, uint32_t at)
{
    emit(b, BPF_LD | BPF_W | BPF_IND, at + 2);
    branch(b, BPF_JEQ, (uint32_t)EXID_ECHO_COOKIE << 16 | FILTER_COOKIE_TAG, NEXT, MISS);
    emit(b, BPF_LD | BPF_B | BPF_IND, at);
    branch(b, BPF_JEQ, OPTION_EXPERIMENT, MATCH, MISS);
}

/* §2.5: a cookie begins the options of the first frame, whose header is one word or two. */
static void test_echo(struct builder *b)
{
    find_data(b);
    branch(b, BPF_JGE, ECHO_TESTED_SIZE, NEXT, MISS);
    emit(b, BPF_LD | BPF_B | BPF_IND, 3);
    emit(b, BPF_ALU | BPF_AND, LEN_BITS);
    branch(b, BPF_JEQ, 1, NEXT, 4);
    test_cookie_option(b, WORD);
    branch(b, BPF_JEQ, 2, NEXT, MISS);
    test_cookie_option(b, 2 * WORD);
}

/* The tests of §2.3.2.1 on the twelve octets at X, which hold the two parts at these offsets. */
static void test_layout(struct builder *b, uint32_t magic, uint32_t inspace)
{
    emit(b, BPF_LD | BPF_W | BPF_IND, magic);
    branch(b, BPF_JEQ, MAGIC_A, NEXT, BLOCK_END);
    emit(b, BPF_LD | BPF_H | BPF_IND, inspace + 4);
    branch(b, BPF_JEQ, MAGIC_B, NEXT, BLOCK_END);
    emit(b, BPF_LD | BPF_B | BPF_IND, inspace + 3);
    emit(b, BPF_ALU | BPF_AND, LEN_BITS);
    branch(b, BPF_JEQ, 2, NEXT, BLOCK_END);

    emit(b, BPF_LD | BPF_H | BPF_IND, inspace);
    emit(b, BPF_ST, SENT_PAYLOAD_SIZE);
    emit(b, BPF_LD | BPF_H | BPF_IND, inspace + 2);
    emit(b, BPF_ALU | BPF_AND, WORD_COUNT_BITS);
    emit(b, BPF_ST, INNER_OPTIONS_SIZE);
    emit(b, BPF_LD | BPF_H | BPF_IND, inspace + 6);
    emit(b, BPF_ALU | BPF_AND, WORD_COUNT_BITS);
    emit(b, BPF_LDX | BPF_MEM, INNER_OPTIONS_SIZE);
    branch(b, BPF_JGT | BPF_X, 0, BLOCK_END, NEXT);

    emit(b, BPF_LD | BPF_MEM, SENT_PAYLOAD_SIZE);
    emit(b, BPF_ALU | BPF_ADD | BPF_X, 0);
    emit(b, BPF_ALU | BPF_ADD, SYN_DATA_HEADER_SIZE);
    emit(b, BPF_LDX | BPF_MEM, DATA_SIZE);
    branch(b, BPF_JEQ | BPF_X, 0, MATCH, BLOCK_END);
}

static void test_syn_data(struct builder *b)
{
    emit(b, BPF_MISC | BPF_TXA, 0);
    emit(b, BPF_ALU | BPF_ADD, SEGMENT_HEADER_SIZE);
    emit(b, BPF_ST, OPTIONS_START);
    find_data(b);
    emit(b, BPF_ST, DATA_SIZE);
    emit(b, BPF_STX, DATA_START);
    branch(b, BPF_JGE, SYN_DATA_HEADER_SIZE, NEXT, BLOCK_END);
    test_layout(b, 0, WORD);
    close_block(b);

    emit(b, BPF_LD | BPF_MEM, DATA_SIZE);
    branch(b, BPF_JGE, SYN_DATA_HEADER_SIZE, NEXT, BLOCK_END);
    emit(b, BPF_LD | BPF_W | BPF_LEN, 0);
    emit(b, BPF_ALU | BPF_SUB, SYN_DATA_HEADER_SIZE);
    emit(b, BPF_MISC | BPF_TAX, 0);
    test_layout(b, 2 * WORD, 0);
    close_block(b);
}

/* Tests the option at X for InSpaceO or InSpaceU, and moves X past it. */
static void step_over_option(struct builder *b)
{
    emit(b, BPF_LD | BPF_MEM, LAST_OPTION_WORD);
    branch(b, BPF_JGE | BPF_X, 0, NEXT, MISS);
    emit(b, BPF_LD | BPF_W | BPF_IND, 0);
    branch(b, BPF_JEQ, (uint32_t)FLAG_OPTION << 16 | EXID_INSPACE_O, MATCH, NEXT);
    branch(b, BPF_JEQ, (uint32_t)FLAG_OPTION << 16 | EXID_INSPACE_U, MATCH, NEXT);
    emit(b, BPF_ALU | BPF_RSH, 16);
    branch(b, BPF_JGE, (OPTION_NOP + 1) << 8, 2, NEXT);
    emit(b, BPF_ALU | BPF_RSH, 8); /* a NOP's kind is also its size */
    branch(b, BPF_JEQ, OPTION_NOP, BLOCK_END, MISS);
    emit(b, BPF_ALU | BPF_AND, UINT8_MAX);
    branch(b, BPF_JGE, 2, BLOCK_END, MISS);
    close_block(b);
    emit(b, BPF_ALU | BPF_ADD | BPF_X, 0);
    emit(b, BPF_MISC | BPF_TAX, 0);
}

static void test_outer_options(struct builder *b)
{
    emit(b, BPF_LD | BPF_MEM, DATA_START);
    emit(b, BPF_ALU | BPF_SUB, WORD);
    emit(b, BPF_ST, LAST_OPTION_WORD);
    emit(b, BPF_LDX | BPF_MEM, OPTIONS_START);
    for (int passed = 0; passed <= SEGMENT_OPTIONS_MAX - WORD; passed++)
        step_over_option(b);
    emit(b, BPF_RET | BPF_K, ~b->on_match);
}

static void test_all_but_syns(struct builder *b, enum filter_origin origin)
{
    load_flags(b, origin);
    branch(b, BPF_JEQ, SEGMENT_SYN, BLOCK_END, NEXT);
    branch(b, BPF_JEQ, SEGMENT_ACK, NEXT, MISS);
    test_echo(b);
    close_block(b);
}

static void test_ports(struct builder *b, const uint16_t *ports, size_t count)
{
    emit(b, BPF_LD | BPF_H | BPF_IND, 2);
    if (count > FILTER_MAX_PORTS)
        branch(b, BPF_JGE, 0, MATCH, MATCH);
    for (size_t i = 0; i < count && count <= FILTER_MAX_PORTS; i++)
        branch(b, BPF_JEQ, ports[i], MATCH, i + 1 < count ? NEXT : BLOCK_END);
    close_block(b);
}

static void build_server(struct builder b, enum filter_origin origin, const uint16_t *ports,
                         size_t count)
{
    b.out->length = 0;
    test_all_but_syns(&b, origin);
    if (count > 0)
        test_ports(&b, ports, count);
    test_syn_data(&b);
    test_outer_options(&b);
}

bool filter_equal(const struct filter *a, const struct filter *b)
{
    return a->length == b->length && memcmp(a->code, b->code, a->length * sizeof *a->code) == 0;
}

void filter_for_listener(struct filter *out)
{
    build_server((struct builder){.out = out, .on_match = DROP}, FILTER_AT_TCP, NULL, 0);
}

void filter_add_all_but_syns(struct filter *out)
{
    test_all_but_syns(&(struct builder){out, out->length, DROP}, FILTER_AT_TCP);
}

void filter_for_server(struct filter *out, enum filter_origin origin)
{
    filter_for_server_ports(out, origin, NULL, 0);
}

void filter_for_server_ports(struct filter *out, enum filter_origin origin, const uint16_t *ports,
                             size_t count)
{
    build_server((struct builder){.out = out, .on_match = KEEP}, origin, ports, count);
}

void filter_for_own_syn_u(struct filter *out)
{
    struct builder b = {.out = out, .on_match = KEEP};

    out->length = 0;
    load_flags(&b, FILTER_AT_TCP);
    branch(&b, BPF_JSET, SEGMENT_SYN, BLOCK_END, MATCH);
    close_block(&b);
    test_syn_data(&b);
    emit(&b, BPF_RET | BPF_K, DROP);
}

struct sock_fprog filter_for_direct_syn_u(void)
{
    static const struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_H | BPF_ABS, 12),
        BPF_JUMP(BPF_JMP | BPF_JSET, SEGMENT_SYN, 0, 5),
        BPF_STMT(BPF_ALU | BPF_RSH, 12),
        BPF_STMT(BPF_ALU | BPF_LSH, 2),
        BPF_STMT(BPF_MISC | BPF_TAX, 0),
        BPF_STMT(BPF_LD | BPF_W | BPF_IND, 0), /* with no data, this drops it */
        BPF_JUMP(BPF_JMP | BPF_JEQ, MAGIC_A, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, KEEP),
        BPF_STMT(BPF_RET | BPF_K, DROP),
    };

    return (struct sock_fprog){sizeof code / sizeof *code, (struct sock_filter *)code};
}

void filter_for_client(struct filter *out, enum filter_origin origin)
{
    filter_for_client_ports(out, origin, NULL, 0);
}

void filter_for_client_ports(struct filter *out, enum filter_origin origin, const uint16_t *ports,
                             size_t count)
{
    struct builder b = {.out = out, .on_match = KEEP};

    out->length = 0;
    load_flags(&b, origin);
    branch(&b, BPF_JSET, SEGMENT_RST, MATCH, NEXT);
    branch(&b, BPF_JEQ, SEGMENT_SYN | SEGMENT_ACK, MATCH, count > 0 ? NEXT : MISS);
    if (count > 0)
        emit(&b, BPF_LD | BPF_H | BPF_IND, 2);
    for (size_t i = 0; i < count; i++)
        branch(&b, BPF_JEQ, ports[i], MATCH, i + 1 < count ? NEXT : MISS);
    close_block(&b);
}
