#include "proto/syn_data.h"

#include "tests/unit/codec/octets.h"

#include <string.h>

static const struct example {
    enum inspace_layout layout;
    const char *prefix, *suffix, *payload, *encoded;
} examples[] = {
    {INSPACE_LAYOUT_HEAD, "", "", "", "d96e85b3 00000002 76c80000"},
    {INSPACE_LAYOUT_HEAD, "c8046162", "c9036301", "6869",
     "d96e85b3 0002000a 76c80004 c8046162 c9036301 6869"},
    {INSPACE_LAYOUT_TAIL, "", "", "", "00000002 76c80000 d96e85b3"},
    {INSPACE_LAYOUT_TAIL, "c8046162", "c9036301", "6869",
     "6869 c8046162 c9036301 0002000a 76c80004 d96e85b3"},
};

static struct bytes encode(struct syn_data syn)
{
    static uint8_t out[1 << 18];

    return (struct bytes){out, syn_data_encode(&syn, out, sizeof out)};
}

TEST(each_layout_is_written_and_read_to_the_bit)
{
    for (const struct example *example = examples; example < examples + COUNT(examples);
         example++) {
        struct syn_data syn = {example->layout, hex(example->prefix), hex(example->suffix),
                               hex(example->payload)};
        struct syn_data read;

        assert_hex(encode(syn), example->encoded);
        assert_int_equal(syn_data_decode(hex(example->encoded), &read), SYN_DATA_UPGRADED);
        assert_int_equal(read.layout, example->layout);
        assert_hex(read.prefix, example->prefix);
        assert_hex(read.suffix, example->suffix);
        assert_hex(read.payload, example->payload);
    }
}

/* §2.3.1.2. */
TEST(each_list_is_padded_with_nops)
{
    assert_hex(encode((struct syn_data){.prefix = hex("c802"), .suffix = hex("c90363")}),
               "d96e85b3 0000000a 76c80004 c8020101 c9036301");
}

/* §2.3.2.1. */
TEST(failing_any_one_test_makes_it_ordinary)
{
    static const char *const misses[] = {
        "",
        "d96e85b3 00000002 76c800",
        "d96e85b2 00000002 76c80000",
        "d96e85b3 00000000 76c80000",
        "d96e85b3 00000001 76c80000",
        "d96e85b3 00000003 76c80000",
        "d96e85b3 00000002 76c90000",
        "d96e85b3 00010002 76c80000",
        "d96e85b3 00000002 76c80000 00",
        "d96e85b3 00000006 76c80000",
        "d96e85b3 00000006 76c80008 01010101",
        "d96e85b3 fffc0006 76c80000", /* the sizes must not wrap */
        "00010002 76c80000 d96e85b3",
        "01010101 00000006 76c80008 d96e85b3",
    };
    struct syn_data syn;

    for (size_t i = 0; i < COUNT(misses); i++)
        assert_int_equal(syn_data_decode(hex(misses[i]), &syn), SYN_DATA_ORDINARY);
}

TEST(the_unused_bits_are_ignored)
{
    struct syn_data syn;

    assert_int_equal(syn_data_decode(hex("d96e85b3 00000006 76c80007 c8020101"), &syn),
                     SYN_DATA_UPGRADED);
    assert_hex(syn.prefix, "c8020101");
}

TEST(no_option_may_leave_its_own_list)
{
    static const char *const overruns[] = {
        "d96e85b3 0000000a 76c80004 c8066162 01010101",
        "d96e85b3 00020006 76c80000 c8066162 6869",
        "c8016162 00000006 76c80000 d96e85b3",
    };
    struct syn_data syn;

    for (size_t i = 0; i < COUNT(overruns); i++)
        assert_int_equal(syn_data_decode(hex(overruns[i]), &syn), SYN_DATA_OVERRUN);
}

TEST(head_layout_wins_where_both_fit)
{
    struct syn_data syn;

    syn_data_decode(hex("d96e85b3 000c0002 76c80000 000c0002 76c80000 d96e85b3"), &syn);
    assert_int_equal(syn.layout, INSPACE_LAYOUT_HEAD);
    assert_hex(syn.payload, "000c0002 76c80000 d96e85b3");
}

TEST(what_the_fields_or_the_buffer_cannot_hold_is_refused)
{
    static const uint8_t zeros[65536];
    uint8_t out[12];

    assert_memory_equal(encode((struct syn_data){.suffix = {zeros, 65532}}).data + 6, "\xff\xfe",
                        2);
    assert_int_equal(encode((struct syn_data){.suffix = {zeros, 65533}}).size, 0);
    assert_int_equal(encode((struct syn_data){.payload = {zeros, 65535}}).size, 12 + 65535);
    assert_int_equal(encode((struct syn_data){.payload = {zeros, 65536}}).size, 0);
    assert_int_equal(syn_data_encode(&(struct syn_data){0}, out, 12), 12);
    assert_int_equal(syn_data_encode(&(struct syn_data){0}, out, 11), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_layout_is_written_and_read_to_the_bit),
        cmocka_unit_test(each_list_is_padded_with_nops),
        cmocka_unit_test(failing_any_one_test_makes_it_ordinary),
        cmocka_unit_test(the_unused_bits_are_ignored),
        cmocka_unit_test(no_option_may_leave_its_own_list),
        cmocka_unit_test(head_layout_wins_where_both_fit),
        cmocka_unit_test(what_the_fields_or_the_buffer_cannot_hold_is_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
