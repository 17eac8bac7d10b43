#include "tests/unit/client/bench.h"

#include <errno.h>

enum {
    SERVER_ISN = 5000,
};

static const uint8_t client_address[] = {192, 0, 2, 1};
static const uint8_t server_address[] = {192, 0, 2, 2};

/* The first SYN-U's data crosses the end of the sequence space. */
static struct client_port next_port(struct bench *bench)
{
    uint16_t port = (uint16_t)++bench->ports;

    return (struct client_port){endpoint_v4(client_address, port), (port - 1U) * 1000000 - 20, 0};
}

static bool reserve(void *context, struct client_port *out)
{
    struct bench *bench = context;

    if (bench->ports > bench->spare_ports || bench->ports == CLIENT_PORTS_MAX)
        return false;
    *out = next_port(bench);
    return true;
}

static void send_segment(void *context, const struct segment *segment)
{
    struct bench *bench = context;

    if (segment->flags == SEGMENT_SYN) {
        struct segment *syn = &bench->syns[segment->source.port];

        *syn = *segment;
        syn->options = (struct bytes){0};
        syn->data.data = NULL;
    }
    bench->sent(bench, segment);
}

/* The machine does not look inside Key options, so the bench has none. */
static struct bytes revise(void *context, const struct bytes *token)
{
    struct bench *bench = context;

    if (!token)
        return bench->client.plan.syn_u.suffix;
    return opening_put_suffix(bench->suffix, (struct bytes){0},
                              &(struct own_options){.retry_token = *token});
}

void bench_start(struct bench *bench, struct client_plan plan)
{
    static const struct client_io io = {reserve, send_segment, revise};

    plan.port = next_port(bench);
    plan.peer = endpoint_v4(server_address, 80);
    plan.path_mss = BENCH_MSS;
    plan.offer = (struct offer){.mss = BENCH_MSS, .sack_ok = true};
    plan.window = UINT16_MAX;
    plan.syn_u.suffix =
        opening_put_suffix(bench->suffix, (struct bytes){0}, &(struct own_options){0});
    plan.buffer = bench->buffer;
    client_start(&bench->client, &plan, &io, bench, bench->now);
    bench->stepped(bench);
}

void bench_wait(struct bench *bench, uint64_t until)
{
    for (uint64_t next; (next = client_deadline(&bench->client)) <= until;) {
        bench->now = next > bench->now ? next : bench->now;
        client_tick(&bench->client, bench->now);
        bench->stepped(bench);
    }
    bench->now = until;
}

static struct segment segment_for(const struct segment *syn, enum answer answer)
{
    static const uint8_t smallest[] = {0xD9, 0x6E, 0x85, 0xB3, 0, 0, 0, 2, 0x76, 0xC8, 0, 0};
    static const uint8_t retry[] = {0xD9, 0x6E, 0x85, 0xB3, 0,    0,    0, 10, 0x76, 0xC8,
                                    0,    0,    0xFE, 8,    0x49, 0x52, 1, 2,  3,    4};
    struct segment segment = {
        .source = syn->destination,
        .destination = syn->source,
        .seq = SERVER_ISN,
        .ack = answer == ANSWER_LEGACY ? syn->seq + 1 : segment_end(syn),
        .flags = SEGMENT_SYN | SEGMENT_ACK,
        .window = UINT16_MAX,
    };

    if (answer == ANSWER_UPGRADED) {
        segment.data = (struct bytes){smallest, sizeof smallest};
    } else if (answer == ANSWER_RETRY) {
        segment.data = (struct bytes){retry, sizeof retry};
    } else if (answer == ANSWER_RESET) {
        segment.flags = SEGMENT_RST | SEGMENT_ACK;
    } else if (answer == ANSWER_ABORT) {
        segment.flags = SEGMENT_RST;
        segment.seq++;
    } else if (answer == ANSWER_TIME_WAIT) {
        segment.flags = SEGMENT_ACK;
        segment.ack = syn->seq + (1U << 30);
    }
    return segment;
}

void bench_answer(struct bench *bench, const struct segment *syn, enum answer answer)
{
    if (answer == ANSWER_UNREACHABLE || answer == ANSWER_TOO_BIG) {
        struct icmp_error error = {syn->source, syn->destination, syn->seq,
                                   answer == ANSWER_TOO_BIG ? EMSGSIZE : EHOSTUNREACH};

        client_receive_error(&bench->client, &error, bench->now);
    } else {
        struct segment segment = segment_for(syn, answer);

        client_receive(&bench->client, &segment, bench->now);
    }
    bench->stepped(bench);
}
