/* §3.2.5: any split of any sequence of frames gives the same payload and options. */
#include "proto/framer.h"
#include "tests/unit/stream/transcript.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdlib.h>

#include <cmocka.h>

enum {
    SEEDS = 300,
    FRAMES_MAX = 12,
    OPTIONS_MAX = 6,
    PAYLOAD_MAX = 70000,
};

static unsigned short generator[3];
static uint8_t noise[PAYLOAD_MAX + OPTION_MAX_SIZE];
static uint8_t stream[TRANSCRIPT_SIZE];
static struct transcript sent;
static struct transcript received;

static size_t below(size_t limit)
{
    return (size_t)nrand48(generator) % limit;
}

/* Small sizes are the interesting ones. */
static size_t some_size(size_t limit)
{
    const size_t limits[] = {2, 10, size_min(300, limit), limit};

    return below(limits[below(4)]);
}

static struct bytes some_octets(size_t size)
{
    return (struct bytes){noise + below(sizeof noise - size), size};
}

static struct bytes some_options(uint8_t *list)
{
    uint8_t *end = list;

    for (size_t left = below(2) * below(OPTIONS_MAX + 1); left > 0; left--) {
        struct tcp_option option = {(uint8_t)(100 + below(100)), some_octets(some_size(254))};

        transcript_add(&sent, &(struct deframed){.option = option, .offset = sent.payload_size});
        end = option_put(end, option.kind, option.data);
    }
    return (struct bytes){list, (size_t)(end - list)};
}

static struct bytes some_frames(void)
{
    uint8_t list[OPTIONS_MAX * OPTION_MAX_SIZE];
    struct framer framer = {0};
    uint8_t *end = stream;

    transcript_clear(&sent);
    for (size_t left = 1 + below(FRAMES_MAX); left > 0; left--) {
        struct bytes payload = some_octets(below(20) ? some_size(3000) : PAYLOAD_MAX - below(5000));
        struct frame frame = {.options = some_options(list), .payload_size = payload.size};

        end = bytes_put(end + framer_open(&framer, &frame, end), payload);
        framer_sent(&framer, payload.size);
        if (payload.size > 0)
            transcript_add(&sent, &(struct deframed){payload, .offset = sent.payload_size});
    }
    return (struct bytes){stream, (size_t)(end - stream)};
}

static bool survives(struct bytes octets, size_t longest_piece)
{
    struct deframer deframer;

    transcript_clear(&received);
    deframer_start(&deframer, 0, 0, false);
    while (octets.size > 0)
        transcript_feed(&received, &deframer, bytes_take(&octets, 1 + below(longest_piece)));
    deframer_end(&deframer);
    return !deframer.fault && transcripts_equal(&received, &sent);
}

static void any_split_gives_what_was_sent(void **state)
{
    const size_t longest_pieces[] = {1, 3, 9, 300, 1460, 200000};

    (void)state;
    for (size_t i = 0; i < sizeof noise; i++)
        noise[i] = (uint8_t)below(256);
    for (unsigned seed = 0; seed < SEEDS; seed++) {
        generator[0] = generator[1] = generator[2] = (unsigned short)seed;

        struct bytes octets = some_frames();
        for (size_t i = 0; i < sizeof longest_pieces / sizeof *longest_pieces; i++)
            if (!survives(octets, longest_pieces[i]))
                fail_msg("seed %u, in pieces of up to %zu", seed, longest_pieces[i]);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(any_split_gives_what_was_sent)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
