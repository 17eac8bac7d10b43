/* Frames, octet by octet, as docs/wire.md has them. */
#include "proto/framer.h"
#include "tests/unit/stream/transcript.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#define OCTETS(text) ((struct bytes){(const uint8_t *)(text), sizeof(text) - 1})

static struct transcript got;
static struct transcript expected;

static void assert_head(struct framer *framer, struct frame frame, struct bytes head)
{
    uint8_t out[64];

    assert_int_equal(framer_open(framer, &frame, out), head.size);
    assert_memory_equal(out, head.data, head.size);
}

static struct deframer receive(struct bytes stream)
{
    struct deframer deframer;

    deframer_start(&deframer, 0, 0, false);
    transcript_clear(&got);
    transcript_clear(&expected);
    transcript_feed(&got, &deframer, stream);
    return deframer;
}

static void expect_payload(struct bytes payload)
{
    transcript_add(&expected, &(struct deframed){payload, .offset = expected.payload_size});
}

static void expect_option(uint64_t offset, uint8_t kind, struct bytes data)
{
    transcript_add(&expected, &(struct deframed){.option = {kind, data}, .offset = offset});
}

static void heads_are_as_the_profile_has_them(void **state)
{
    struct framer framer = {0};

    (void)state;
    assert_head(&framer, (struct frame){.payload_size = 2}, OCTETS("\0\2\0\1"));
    assert_head(&framer, (struct frame){.options = OCTETS("\xc8\3z"), .payload_size = 2},
                OCTETS("\0\2\0\5\xc8\3z\1"));
    assert_head(&framer, (struct frame){.switch_message = SWITCH_REQUEST},
                OCTETS("\0\0\0\x09\xfe\5\x49\x4d\1\1\1\1"));
    assert_head(&framer, (struct frame){.payload_size = 65511}, OCTETS("\xff\xe7\0\1"));
    assert_head(&framer, (struct frame){.payload_size = 65512}, OCTETS("\0\0\0\2\0\0\xff\xe8"));
    assert_head(&framer, (struct frame){.options = OCTETS("\xc8\2"), .payload_size = 1ULL << 33},
                OCTETS("\0\0\0\6\xff\xff\xff\xff\xc8\2\1\1"));
    assert_int_equal(framer_room(&framer), UINT32_MAX);
}

static void a_frame_stays_open_until_its_payload_is_sent(void **state)
{
    struct framer framer = {0};

    (void)state;
    assert_head(&framer, (struct frame){.payload_size = 5}, OCTETS("\0\5\0\1"));
    framer_sent(&framer, 2);
    assert_int_equal(framer_room(&framer), 3);
    framer_sent(&framer, 3);
    assert_int_equal(framer_room(&framer), 0);
}

static void a_confirmation_ends_the_framing(void **state)
{
    struct framer framer = {0};

    (void)state;
    assert_head(&framer, (struct frame){.switch_message = SWITCH_CONFIRM, .payload_size = 2},
                OCTETS("\0\2\0\x09\xfe\5\x49\x4d\0\1\1\1"));
    framer_sent(&framer, 100);
    assert_int_equal(framer_room(&framer), SIZE_MAX);

    receive(OCTETS("\0\2\0\x09\xfe\5\x49\x4d\0\1\1\1hi\0\0\0\0"));
    expect_option(0, OPTION_EXPERIMENT, OCTETS("\x49\x4d\0"));
    expect_payload(OCTETS("hi\0\0\0\0"));
    assert_true(transcripts_equal(&got, &expected));
}

static void options_apply_where_their_frame_begins(void **state)
{
    (void)state;
    receive(OCTETS("\0\2\0\1hi"
                   "\0\0\0\5\1\xc8\3z"
                   "\0\0\0\6\0\0\0\3\xc9\2\0\xff"
                   "you"));
    expect_payload(OCTETS("hiyou"));
    expect_option(2, 200, OCTETS("z"));
    expect_option(2, 201, OCTETS(""));
    assert_true(transcripts_equal(&got, &expected));
}

/* §4.1 */
static void outer_only_options_are_ignored(void **state)
{
    (void)state;
    receive(OCTETS("\0\1\0\x19"
                   "\x08\x0a\0\0\0\0\0\0\0\0"
                   "\x05\2\x13\2\x1d\2"
                   "\x1e\4\x20\1"
                   "\xc8\2\1\1!"));
    expect_option(0, 200, OCTETS(""));
    expect_payload(OCTETS("!"));
    assert_true(transcripts_equal(&got, &expected));
}

/* §2.4 */
static void an_sps_of_0xffff_is_only_a_distance(void **state)
{
    struct deframer deframer = receive(OCTETS("\xff\xff\0\1"));

    (void)state;
    assert_int_equal(deframer_payload_ahead(&deframer), 0xFFFF);
    deframer_skip(&deframer, 0xFFFF);
    assert_int_equal(deframer_payload_ahead(&deframer), 0);
    assert_int_equal(deframer_overhead_ahead(&deframer), FRAME_HEADER_SIZE);
}

/* A.4 */
static void the_first_options_after_bare_octets_apply_before_them(void **state)
{
    struct deframer deframer = receive(OCTETS(""));
    struct framer framer = {.shifted = true};

    (void)state;
    deframer_start(&deframer, 2, 2, true);
    transcript_feed(&got, &deframer,
                    OCTETS("hiyo"
                           "\0\1\0\5\xc8\2\1\1!"
                           "\0\0\0\5\xc9\2\1\1"));
    expect_payload(OCTETS("hiyo!"));
    expect_option(2, 200, OCTETS(""));
    expect_option(5, 201, OCTETS(""));
    assert_true(transcripts_equal(&got, &expected));

    assert_head(&framer, (struct frame){.options = OCTETS("\xc8\2")},
                OCTETS("\0\0\0\1\0\0\0\5\xc8\2\1\1"));
}

static void faults_come_after_the_payload_before_them(void **state)
{
    const struct {
        struct bytes octets;
        enum framing_fault fault;
    } cases[] = {
        {OCTETS("\0\2\0\0no"), FRAMING_BAD_LEN},
        {OCTETS("\0\2\0\3no"), FRAMING_BAD_LEN},
        {OCTETS("\0\2\0\5\xc8\5\1\1no"), FRAMING_OPTIONS_OVERRUN},
        {OCTETS("\0\2\0\5\xc8\1\1\1no"), FRAMING_OPTIONS_OVERRUN},
        {OCTETS("\0\2\0\5\xc8\0\1\1no"), FRAMING_OPTIONS_OVERRUN},
        {OCTETS("\0\2\0\5\1\1\1\xc8no"), FRAMING_OPTIONS_OVERRUN},
        {OCTETS("\0\1\0\2\0\0\0\2"), FRAMING_OPTIONS_TOO_LONG},
        {OCTETS("\0\2\0"), FRAMING_TRUNCATED},
        {OCTETS("\0\0\0\2\0"), FRAMING_TRUNCATED},
        {OCTETS("\0\2\0\5\1\1"), FRAMING_TRUNCATED},
        {OCTETS("\0\2\0\1"), FRAMING_SOUND},
    };

    (void)state;
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        struct deframer deframer = receive(OCTETS("\0\2\0\1hi"));

        transcript_feed(&got, &deframer, cases[i].octets);
        deframer_end(&deframer);
        expect_payload(OCTETS("hi"));
        assert_int_equal(deframer.fault, cases[i].fault);
        assert_true(transcripts_equal(&got, &expected));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(heads_are_as_the_profile_has_them),
        cmocka_unit_test(a_frame_stays_open_until_its_payload_is_sent),
        cmocka_unit_test(a_confirmation_ends_the_framing),
        cmocka_unit_test(options_apply_where_their_frame_begins),
        cmocka_unit_test(outer_only_options_are_ignored),
        cmocka_unit_test(an_sps_of_0xffff_is_only_a_distance),
        cmocka_unit_test(the_first_options_after_bare_octets_apply_before_them),
        cmocka_unit_test(faults_come_after_the_payload_before_them),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
