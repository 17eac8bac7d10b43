#include "proto/option.h"

#include "tests/unit/codec/octets.h"

#include <string.h>

TEST(options_are_read_in_order_past_padding)
{
    struct bytes list = hex("01 c8046162 0101 c902 fe05494d01 01");
    struct tcp_option option;

    assert_true(option_next(&list, &option));
    assert_int_equal(option.kind, 200);
    assert_hex(option.data, "6162");
    assert_true(option_next(&list, &option));
    assert_int_equal(option.kind, 201);
    assert_hex(option.data, "");
    assert_true(option_next(&list, &option));
    assert_true(option_is_experiment(&option, EXID_MODE_SWITCH));
    assert_false(option_next(&list, &option));
    assert_int_equal(list.size, 0);
}

TEST(kind_0_ends_a_list_whatever_follows)
{
    struct bytes list = hex("01 00 c8ff");
    struct tcp_option option;

    assert_true(options_well_formed(list));
    assert_false(option_next(&list, &option));
}

TEST(a_length_below_2_or_past_the_end_is_an_overrun)
{
    static const char *const overruns[] = {"c8", "c800", "c801", "c803", "c802 01 c9046162ca"};

    for (size_t i = 0; i < COUNT(overruns); i++)
        assert_false(options_well_formed(hex(overruns[i])));
    assert_true(options_well_formed(hex("")));
    assert_true(options_well_formed(hex("c802")));
}

TEST(the_longest_option_has_255_octets)
{
    uint8_t data[253], out[255];
    struct bytes list = {out, sizeof out};
    struct tcp_option option;

    memset(data, 'x', sizeof data);
    assert_ptr_equal(option_put(out, 200, (struct bytes){data, sizeof data}), out + sizeof out);
    assert_memory_equal(out, "\xc8\xffx", 3);
    assert_true(option_next(&list, &option));
    assert_int_equal(option.data.size, sizeof data);
}

TEST(an_exid_needs_kind_254_and_both_octets)
{
    assert_true(option_is_experiment(&(struct tcp_option){254, hex("4955")}, EXID_INSPACE_U));
    assert_true(option_is_experiment(&(struct tcp_option){254, hex("494f")}, EXID_INSPACE_O));
    assert_false(option_is_experiment(&(struct tcp_option){253, hex("4955")}, EXID_INSPACE_U));
    assert_false(option_is_experiment(&(struct tcp_option){254, hex("49")}, EXID_INSPACE_U));
}

/* §4.1, as the wire profile narrows it. */
TEST(a_program_may_send_any_kind_but_these)
{
    static const char *const refused[][2] = {
        {"050a 00000001 00000002", "cannot be Inner"},
        {"080a 00000001 00000000", "cannot be Inner"},
        {"c802 1302", "cannot be Inner"},
        {"1d04 0102", "cannot be Inner"},
        {"1e08 2001 00000001", "cannot be Inner"},
        {"fe05494d01", "the protocol's own"},
        {"01 fe05eeee00", "the protocol's own"},
        {"c802 00", "kind 0"},
        {"c805", "overruns"},
    };
    static const char *const allowed[] = {
        "",     "0101",     "020405b4 030307 0402", "1e04 0101",   "1e04 2004",
        "2202", "fd04eeee", "fe051a2b00",           "fe02 fe03ee",
    };

    for (size_t i = 0; i < COUNT(refused); i++) {
        const char *cause = options_check_inner(hex(refused[i][0]));

        assert_true(cause && strstr(cause, refused[i][1]));
    }
    for (size_t i = 0; i < COUNT(allowed); i++)
        assert_null(options_check_inner(hex(allowed[i])));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(options_are_read_in_order_past_padding),
        cmocka_unit_test(kind_0_ends_a_list_whatever_follows),
        cmocka_unit_test(a_length_below_2_or_past_the_end_is_an_overrun),
        cmocka_unit_test(the_longest_option_has_255_octets),
        cmocka_unit_test(an_exid_needs_kind_254_and_both_octets),
        cmocka_unit_test(a_program_may_send_any_kind_but_these),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
