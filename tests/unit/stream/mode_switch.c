/* A.1, as conversations between two ends. */
#include "proto/mode_switch.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

/* `from` writes payload, and this is what rides ahead of it. */
static enum switch_message speak(struct mode_switch *from)
{
    enum switch_message message = mode_switch_due(from);

    mode_switch_sent(from, message);
    return message;
}

static void says(struct mode_switch *from, enum switch_message message, struct mode_switch *to)
{
    assert_int_equal(speak(from), message);
    mode_switch_received(to, message);
}

static void assert_both_silent(struct mode_switch *a, struct mode_switch *b)
{
    says(a, SWITCH_NONE, b);
    says(b, SWITCH_NONE, a);
}

static void a_request_is_confirmed_and_the_confirmation_echoed(void **state)
{
    struct mode_switch a = {0};
    struct mode_switch b = {0};

    (void)state;
    assert_both_silent(&a, &b);
    a.wanted = true;
    says(&a, SWITCH_REQUEST, &b);
    says(&a, SWITCH_NONE, &b);
    says(&b, SWITCH_CONFIRM, &a);
    says(&a, SWITCH_CONFIRM, &b);
    assert_both_silent(&a, &b);
}

static void crossing_requests_are_each_confirmed_once(void **state)
{
    struct mode_switch a = {.wanted = true};
    struct mode_switch b = {.wanted = true};

    (void)state;
    assert_int_equal(speak(&a), SWITCH_REQUEST);
    says(&b, SWITCH_REQUEST, &a);
    mode_switch_received(&b, SWITCH_REQUEST);
    says(&a, SWITCH_CONFIRM, &b);
    says(&b, SWITCH_CONFIRM, &a);
    assert_both_silent(&a, &b);
}

static void a_refusal_ends_the_matter_until_the_refuser_asks(void **state)
{
    struct mode_switch a = {.wanted = true};
    struct mode_switch b = {.keep_framed = true};

    (void)state;
    says(&a, SWITCH_REQUEST, &b);
    says(&b, SWITCH_REFUSE, &a);
    assert_both_silent(&a, &b);
    b.wanted = true;
    says(&b, SWITCH_REQUEST, &a);
    says(&a, SWITCH_CONFIRM, &b);
    says(&b, SWITCH_CONFIRM, &a);
    assert_both_silent(&a, &b);
}

static void any_number_of_requests_gets_an_answer(void **state)
{
    struct mode_switch b = {.keep_framed = true};

    (void)state;
    for (int count = 1; count < 600; count++) {
        for (int i = 0; i < count; i++)
            mode_switch_received(&b, SWITCH_REQUEST);
        assert_int_equal(speak(&b), SWITCH_REFUSE);
        assert_int_equal(speak(&b), SWITCH_NONE);
    }
}

static void only_the_two_low_flags_count(void **state)
{
    const enum switch_message meanings[] = {SWITCH_CONFIRM, SWITCH_REQUEST, SWITCH_REFUSE,
                                            SWITCH_REFUSE};
    uint8_t data[] = {0x49, 0x4D, 0};
    struct tcp_option option = {OPTION_EXPERIMENT, {data, sizeof data}};

    (void)state;
    for (unsigned flags = 0; flags <= UINT8_MAX; flags++) {
        data[2] = (uint8_t)flags;
        assert_int_equal(mode_switch_decode(&option), meanings[flags & 3]);
    }
    option.data.size = 2;
    assert_int_equal(mode_switch_decode(&option), SWITCH_NONE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_request_is_confirmed_and_the_confirmation_echoed),
        cmocka_unit_test(crossing_requests_are_each_confirmed_once),
        cmocka_unit_test(a_refusal_ends_the_matter_until_the_refuser_asks),
        cmocka_unit_test(any_number_of_requests_gets_an_answer),
        cmocka_unit_test(only_the_two_low_flags_count),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
