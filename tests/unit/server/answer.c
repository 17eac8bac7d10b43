#include "tests/unit/codec/octets.h"
#include "tests/unit/server/listener.h"

#define NOPS_16 "01010101 01010101 01010101 01010101"

/* Prefix option 200, suffix option 201, room for a cookie, and the payload "hi". */
#define ROOMY_SYN_U "d96e85b3 0002003a 76c80004 c8046162 c9036301" NOPS_16 NOPS_16 NOPS_16 "6869"

typedef bool answering(struct answer *, const struct responder *, const struct syn_u *);

static struct answer answer;
static struct answer accepted;

static bool respond(answering *how, const struct responder *responder, struct segment segment)
{
    struct syn_u syn;

    assert_int_equal(opening_classify(&segment, &syn), OPENING_SYN_U);
    return how(&answer, responder, &syn);
}

static bool accepts(const struct responder *responder, struct segment echo)
{
    uint64_t serial;

    return cookie_accept(&accepted, responder, &echo, &serial);
}

TEST(an_answer_acknowledges_everything_and_keeps_the_layout)
{
    struct responder responder = sample_responder();

    responder.suffix = hex("c90363");
    assert_true(
        respond(answer_syn_u, &responder, sample_syn(hex("d96e85b3 00020002 76c80000 6869"))));
    assert_int_equal(answer.segment.ack, CLIENT_ISN + 1 + 14);
    assert_hex(answer.segment.data, "d96e85b3 00000006 76c80000 c9036301");
    assert_hex(answer.acceptance.unread, "6869");

    assert_true(
        respond(answer_syn_u, &responder, sample_syn(hex("6869 00020002 76c80000 d96e85b3"))));
    assert_hex(answer.segment.data, "c9036301 00000006 76c80000 d96e85b3");
    assert_int_equal(answer.acceptance.received.bare, 2);
}

TEST(an_answer_fits_the_packet_and_the_window)
{
    struct responder responder = sample_responder();
    struct segment syn = sample_syn(hex("d96e85b3 00000002 76c80000"));

    syn.window = 11;
    assert_false(respond(answer_syn_u, &responder, syn));
    syn.window = 12;
    assert_true(respond(answer_syn_u, &responder, syn));

    responder.path_mss = (uint16_t)(answer.segment.options.size + 12);
    assert_true(respond(answer_syn_u, &responder, syn));
    responder.path_mss--;
    assert_false(respond(answer_syn_u, &responder, syn));
}

TEST(a_cookie_returns_the_options_and_the_terms_but_not_the_payload)
{
    struct responder responder = sample_responder();
    struct segment syn = sample_syn(hex(ROOMY_SYN_U));

    assert_true(respond(cookie_answer, &responder, syn));
    assert_in_range(segment_size(&answer.segment), 0, segment_size(&syn));
    assert_int_equal(answer.segment.ack, segment_end(&syn) - 2);

    assert_true(accepts(&responder, echo_of(&answer.segment)));
    assert_hex(accepted.acceptance.prefix, "c8046162");
    assert_hex(accepted.acceptance.suffix, "c90363");
    assert_int_equal(accepted.acceptance.terms.mss, 1400);
    assert_int_equal(accepted.acceptance.terms.send_scale, 7);
    assert_int_equal(accepted.acceptance.terms.receive_scale, 9);
    assert_true(accepted.acceptance.terms.sack);
}

TEST(a_cookie_is_good_for_one_connection_and_32_seconds)
{
    struct responder responder = sample_responder();

    assert_true(respond(cookie_answer, &responder, sample_syn(hex(ROOMY_SYN_U))));

    struct segment echo = echo_of(&answer.segment);
    struct segment strays[] = {echo, echo, echo, echo, echo};
    strays[0].seq++;
    strays[1].ack++;
    strays[2].source.port++;
    strays[3].source.address[15]++;
    strays[4].destination.port++;
    for (size_t i = 0; i < COUNT(strays); i++)
        assert_false(accepts(&responder, strays[i]));

    responder.now += 31999;
    assert_true(accepts(&responder, echo));
    responder.now++;
    assert_false(accepts(&responder, echo));
    responder.now += (65536 - 32) * 1000ULL; /* when the cookie's own clock has wrapped */
    assert_false(accepts(&responder, echo));
}

TEST(any_changed_bit_spoils_a_cookie)
{
    struct responder responder = sample_responder();

    assert_true(respond(cookie_answer, &responder, sample_syn(hex(ROOMY_SYN_U))));

    struct segment echo = echo_of(&answer.segment);
    uint8_t *option = (uint8_t *)echo.data.data + 4;
    for (size_t bit = 0, bits = 8 * (size_t)option[1]; bit < bits; bit++) {
        option[bit / 8] ^= 1U << bit % 8;
        assert_false(accepts(&responder, echo));
        option[bit / 8] ^= 1U << bit % 8;
    }
    assert_true(accepts(&responder, echo));
}

TEST(a_syn_u_without_room_gets_no_cookie)
{
    struct responder responder = sample_responder();

    assert_false(respond(cookie_answer, &responder, sample_syn(hex("d96e85b3 00000002 76c80000"))));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_answer_acknowledges_everything_and_keeps_the_layout),
        cmocka_unit_test(an_answer_fits_the_packet_and_the_window),
        cmocka_unit_test(a_cookie_returns_the_options_and_the_terms_but_not_the_payload),
        cmocka_unit_test(a_cookie_is_good_for_one_connection_and_32_seconds),
        cmocka_unit_test(any_changed_bit_spoils_a_cookie),
        cmocka_unit_test(a_syn_u_without_room_gets_no_cookie),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
