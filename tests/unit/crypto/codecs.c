/* Key options, fields, Retry tokens and lists of names. */
#include "daemon/crypto/primitives.h"
#include "proto/crypto/agreement.h"
#include "proto/crypto/peer_names.h"
#include "proto/crypto/retry.h"
#include "tests/unit/codec/octets.h"

#define DIGEST "030020 0000000000000000000000000000000000000000000000000000000000000000"

TEST(key_data_of_any_size_is_split_and_joined)
{
    static uint8_t data[KEY_DATA_MAX + 1], options[KEY_OPTIONS_SIZE(sizeof data)];
    uint8_t joined[KEY_DATA_MAX];

    for (size_t size = 1; size <= sizeof data; size++) {
        data[size - 1] = (uint8_t)(size * 7);

        struct bytes list = {options,
                             key_options_put(options, (struct bytes){data, size}) - options};

        assert_int_equal(list.size, KEY_OPTIONS_SIZE(size));
        assert_int_equal(key_options_join(list, joined), size <= KEY_DATA_MAX ? size : 0);
        assert_true(size > KEY_DATA_MAX || memcmp(joined, data, size) == 0);
    }
}

TEST(only_consecutive_key_options_are_joined)
{
    uint8_t out[KEY_DATA_MAX];

    assert_int_equal(key_options_join(hex("d202 fe05494baa 01 fe05494bbb d202"), out), 2);
    assert_int_equal(key_options_join(hex("fe05494baa d202 fe05494bbb"), out), 0);
    assert_int_equal(key_options_join(hex("fe05494baa fe09494bbb"), out), 0);
}

TEST(the_five_options_are_removed_and_no_others)
{
    uint8_t list[64];
    struct bytes all =
        hex("fe05494baa d203aa fe044952 01 fe04494e fe044945 fe044947 fd04494b fe0349");

    bytes_put(list, all);
    assert_hex(((struct bytes){list, crypto_options_remove((struct bytes){list, all.size}, list)}),
               "d203aa fd04494b fe0349");
}

TEST(fields_are_read_strictly)
{
    static const struct {
        unsigned message;
        bool valid;
        const char *payload;
    } payloads[] = {
        {1, true, ""},
        {1, true, "000000 040001aa ff0001aa"},
        {1, false, "010001aa"},
        {1, false, "07"},
        {1, false, "070002aa"},
        {1, false, "070000 070000"},
        {1, false, "080000 070000"},
        {2, true, DIGEST "0400020050 060000 070001aa"},
        {2, false, DIGEST},
        {2, false, "0400020050"},
        {2, false, DIGEST "04000150"},
        {2, false, "0400020050" DIGEST},
        {2, false, "020001aa" DIGEST "0400020050"},
        {3, true, DIGEST},
        {3, true, DIGEST "050002c3a9"},
        {3, false, "030001aa"},
        {3, false, DIGEST "050003610062"},
        {3, false, DIGEST "050002610a"},
        {3, false, DIGEST "060001aa"},
    };
    struct fields fields;

    for (size_t i = 0; i < COUNT(payloads); i++) {
        if (fields_decode(hex(payloads[i].payload), payloads[i].message, &fields) !=
            payloads[i].valid)
            fail_msg("message %u: %s", payloads[i].message, payloads[i].payload);
    }
}

TEST(a_token_is_good_for_one_address_and_a_while)
{
    const struct retry_issuer issuer = {primitives_open(NULL), {1}},
                              other = {issuer.primitives, {2}};
    const struct endpoint client = endpoint_v4("\xc0\0\2\1", 1000);
    const struct endpoint same_host = endpoint_v4("\xc0\0\2\1", 1001);
    const struct endpoint neighbour = endpoint_v4("\xc0\0\2\2", 1000);
    const uint64_t now = 250000;
    uint8_t option[RETRY_OPTION_SIZE];
    const struct bytes suffix = {option, sizeof option};

    assert_true(retry_issue(&issuer, &client, now, option));
    assert_true(sizeof option <= AGREEMENT_OFFER_MIN);
    assert_false(retry_check(&issuer, &neighbour, now, suffix));
    assert_false(retry_check(&other, &client, now, suffix));
    for (uint64_t at = 0; at < now + 600000; at += 1000)
        assert_int_equal(retry_check(&issuer, &same_host, at, suffix),
                         at >= now && at < now + RETRY_LIFE_SECONDS * 1000);
    for (size_t i = 0; i < sizeof option; i++) {
        option[i] ^= 1;
        assert_false(retry_check(&issuer, &client, now + 5000, suffix));
        option[i] ^= 1;
    }
}

TEST(a_token_has_at_most_32_octets)
{
    uint8_t option[OPTION_MAX_SIZE], zeros[RETRY_TOKEN_MAX + 1] = {0};
    struct bytes token;

    for (size_t size = 0; size <= sizeof zeros; size++) {
        crypto_option_put(option, CRYPTO_OPTION_RETRY, (struct bytes){zeros, size});
        assert_int_equal(retry_find((struct bytes){option, option[1]}, &token), size <= 32);
    }
}

TEST(names_and_users_are_matched_whole)
{
    const char *list = "web, app@DB ,me@corp@db";

    assert_null(peer_names_check(list));
    assert_int_equal(peer_names_match(list, "Web", ""), PEER_NAMES_MATCH);
    assert_int_equal(peer_names_match(list, "we", ""), PEER_NAMES_OTHER_NAME);
    assert_int_equal(peer_names_match(list, "web2", ""), PEER_NAMES_OTHER_NAME);
    assert_int_equal(peer_names_match(list, "db", "app"), PEER_NAMES_MATCH);
    assert_int_equal(peer_names_match(list, "db", "me@corp"), PEER_NAMES_MATCH);
    assert_int_equal(peer_names_match(list, "db", NULL), PEER_NAMES_MATCH);
    assert_int_equal(peer_names_match(list, "db", "App"), PEER_NAMES_OTHER_USER);
    assert_int_equal(peer_names_match(list, "db", "ap"), PEER_NAMES_OTHER_USER);
    assert_int_equal(peer_names_match(list, "db", ""), PEER_NAMES_OTHER_USER);
}

TEST(a_malformed_list_of_names_matches_nothing)
{
    static const char *const lists[] = {"", "db,", ",db", "db,@db", "db,me@", "db web", "db,-x"};

    for (size_t i = 0; i < COUNT(lists); i++) {
        assert_non_null(peer_names_check(lists[i]));
        assert_int_equal(peer_names_match(lists[i], "db", NULL), PEER_NAMES_OTHER_NAME);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(key_data_of_any_size_is_split_and_joined),
        cmocka_unit_test(only_consecutive_key_options_are_joined),
        cmocka_unit_test(the_five_options_are_removed_and_no_others),
        cmocka_unit_test(fields_are_read_strictly),
        cmocka_unit_test(a_token_is_good_for_one_address_and_a_while),
        cmocka_unit_test(a_token_has_at_most_32_octets),
        cmocka_unit_test(names_and_users_are_matched_whole),
        cmocka_unit_test(a_malformed_list_of_names_matches_nothing),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
