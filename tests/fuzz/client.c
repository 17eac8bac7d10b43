/*
 * The client's handshake, under any settings and any answers at any times. It must end, keep its
 * word about the port, leave no connection open but the winner, and never repeat both SYNs at once.
 */
#include "tests/fuzz/fuzzer.h"
#include "tests/unit/client/bench.h"

#include <stdlib.h>

enum {
    HISTORY = 12,
    ANSWERED_MAX = HISTORY - 4, /* as each Retry brings another SYN-U */
    TIME_STEP_US = 20 * 1000,
};

struct trial {
    struct bench bench;
    struct segment history[HISTORY]; /* the SYNs, each once */
    bool ended[HISTORY];             /* by either side */
    unsigned syns;
    unsigned syns_this_step;
    bool has_begun;
    uint16_t promised_port;
    bool concluded;
};

static void require(bool condition)
{
    if (!condition)
        abort();
}

static struct trial *trial_of(struct bench *bench)
{
    return (struct trial *)bench;
}

static unsigned find_syn(const struct trial *trial, uint16_t port, uint32_t seq)
{
    unsigned i = 0;

    while (i < trial->syns && (trial->history[i].source.port != port ||
                               seq - trial->history[i].seq > trial->history[i].data.size + 1))
        i++;
    return i;
}

static void check_segment(struct bench *bench, const struct segment *segment)
{
    struct trial *trial = trial_of(bench);
    unsigned index = find_syn(trial, segment->source.port, segment->seq);

    require(segment_size(segment) <= SEGMENT_HEADER_SIZE + BENCH_MSS);
    if (segment->flags == SEGMENT_RST && index < trial->syns)
        trial->ended[index] = true;
    if (segment->flags != SEGMENT_SYN)
        return;
    require(!trial->concluded && index < HISTORY);
    require(!bench->client.plan.requires_key || segment->data.size > 0);
    require(++trial->syns_this_step <= (trial->has_begun ? 1U : 2U));
    if (index == trial->syns)
        trial->history[trial->syns++] = bench->syns[segment->source.port];
}

static void check_winner(struct trial *trial)
{
    static uint8_t frame[SEGMENT_MAX_SIZE + OPENING_OVERHEAD];
    struct client *client = &trial->bench.client;
    struct client_winner winner = client_winner(client, trial->bench.now);
    unsigned index = find_syn(trial, winner.local.port, winner.send_next);

    require(index < trial->syns);
    require(!trial->promised_port || winner.local.port == trial->promised_port);
    if (client->outcome == CLIENT_ORDINARY)
        require(!client->plan.requires_upgrade && trial->history[index].data.size == 0);
    trial->ended[index] = true;
    client_acknowledge(client, &winner, opening_put_echo(&winner.opening, &winner.answer, frame));
    opening_fast_open_cookie(&winner.answer);
}

static void check_step(struct bench *bench)
{
    struct trial *trial = trial_of(bench);
    const struct client *client = &bench->client;

    trial->syns_this_step = 0;
    trial->has_begun = trial->syns > 0;
    require(!trial->promised_port || client->final_port == trial->promised_port);
    trial->promised_port = client->final_port;
    if (trial->concluded || client->outcome == CLIENT_PENDING)
        return;
    trial->concluded = true;
    require((client->outcome == CLIENT_FAILED) == (client->error != 0));
    require((client->outcome == CLIENT_UPGRADED) == (client->reason == REASON_NONE));
    if (client->outcome != CLIENT_FAILED)
        check_winner(trial);
}

static uint8_t take_octet(struct bytes *input)
{
    return input->size > 0 ? *bytes_take(input, 1).data : 0;
}

static void answer(struct trial *trial, unsigned index, enum answer kind)
{
    trial->ended[index] |= kind == ANSWER_RESET || kind == ANSWER_ABORT ||
                           kind == ANSWER_UNREACHABLE || kind == ANSWER_TOO_BIG;
    bench_answer(&trial->bench, &trial->history[index], kind);
}

/* A SYN/ACK whose Outer options and data are the fuzzer's. */
static void answer_freely(struct trial *trial, const struct segment *syn, struct bytes *input)
{
    struct segment segment = {
        .source = syn->destination,
        .destination = syn->source,
        .flags = SEGMENT_SYN | SEGMENT_ACK,
    };

    segment.ack = segment_end(syn) - take_octet(input);
    segment.options = bytes_take(input, take_octet(input) % SEGMENT_OPTIONS_MAX);
    segment.data = bytes_take(input, take_octet(input));
    client_receive(&trial->bench.client, &segment, trial->bench.now);
    check_step(&trial->bench);
}

static void step(struct trial *trial, struct bytes *input)
{
    static const uint8_t payload[8 * UINT8_MAX];
    struct bench *bench = &trial->bench;
    unsigned action = take_octet(input) % 16;
    size_t value = take_octet(input);
    bool answers = trial->syns > 0 && trial->syns < ANSWERED_MAX;

    if (action < ANSWERS && answers)
        answer(trial, value % trial->syns, action);
    else if (action == ANSWERS && answers)
        answer_freely(trial, &trial->history[value % trial->syns], input);
    else if (action == ANSWERS + 1)
        client_want_port(&bench->client, value * 1000, bench->now);
    else if (action == ANSWERS + 2)
        client_offer_payload(&bench->client, (struct bytes){payload, 8 * value}, bench->now);
    else
        bench_wait(bench, bench->now + (value % 2 ? value : value / 32) * TIME_STEP_US);
    check_step(bench);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct bytes input = {data, size};
    unsigned bits = take_octet(&input);
    unsigned more = take_octet(&input);
    bool offers_key = more & 1;
    bool requires_key = offers_key && (more & 2);
    struct trial trial = {
        .bench.spare_ports = take_octet(&input) % (2 * CLIENT_PORTS_MAX),
        .bench.sent = check_segment,
        .bench.stepped = check_step,
    };

    bench_start(&trial.bench, (struct client_plan){
                                  .handshake = bits & 1,
                                  .prefer = bits >> 1 & 1,
                                  .syn_u.layout = bits >> 2 & 1,
                                  .requires_upgrade = requires_key || (bits >> 3 & 1),
                                  .offers_key = offers_key,
                                  .requires_key = requires_key,
                                  .can_shrink = offers_key && (more & 4),
                                  .one_port = more & 8,
                                  .awaits_payload = bits >> 4 & 1,
                                  .whitelisted = bits >> 5 & 1,
                                  .known_rtt_us = (bits >> 6) * TIME_STEP_US,
                              });
    while (input.size > 0)
        step(&trial, &input);
    bench_wait(&trial.bench, CLIENT_NEVER - 1);
    require(trial.concluded);
    for (unsigned i = 0; i < trial.syns; i++)
        require(trial.ended[i]);
    return 0;
}
