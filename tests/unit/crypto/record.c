#include "proto/crypto/record.h"

#include "daemon/crypto/primitives.h"
#include "tests/unit/codec/octets.h"
#include "tests/unit/crypto/example.h"

static void assert_record(const char *path, const uint8_t *key, uint64_t number, unsigned signals,
                          const char *text)
{
    const struct bytes expected = example(path), payload = {(const uint8_t *)text, strlen(text)};
    const uint8_t *nonce = expected.data + RECORD_NONCE_OFFSET;
    uint8_t record[RECORD_SIZE_MAX] = {0}, associated[RECORD_ASSOCIATED_SIZE];
    uint8_t *body = record + RECORD_HEADER_SIZE;
    struct bytes frame = {body, record_head_size(signals, 0) + payload.size};
    struct record_frame decoded;

    bytes_put(record_put_head(body, signals, (struct bytes){0}, payload.size), payload);
    assert_true(record_frame_decode(frame, &decoded));
    assert_int_equal(decoded.signals, signals);
    assert_bytes_equal(decoded.payload, payload);

    record_put_header(record, frame.size, nonce);
    record_put_associated(associated, number, frame.size);
    assert_true(primitives_open(NULL)->seal(
        key, nonce, (struct bytes){associated, sizeof associated}, frame, body));
    assert_bytes_equal(((struct bytes){record, record_frame_size(record) + RECORD_OVERHEAD}),
                       expected);
}

TEST(records_match_the_example)
{
    const uint8_t *key = example("client_key").data;
    uint8_t next[CIPHER_KEY_SIZE + CIPHER_TAG_SIZE] = {0};

    assert_true(primitives_open(NULL)->seal(key, record_rekey_nonce, (struct bytes){0},
                                            (struct bytes){next, CIPHER_KEY_SIZE}, next));
    assert_record("records[0].octets", key, 0, 0, "GET");
    assert_record("records[1].octets", key, 1, RECORD_REKEY, "a");
    assert_record("records[2].octets", next, 2, 0, "b");
    assert_record("records[3].octets", example("server_key").data, 0, 0, "ok");
}

TEST(a_length_is_4_to_16384)
{
    assert_int_equal(record_frame_size(hex("0003").data), 0);
    assert_int_equal(record_frame_size(hex("0004").data), 4);
    assert_int_equal(record_frame_size(hex("4000").data), 16384);
    assert_int_equal(record_frame_size(hex("4001").data), 0);
}

TEST(signals_go_ahead_of_other_options)
{
    uint8_t head[32];
    uint8_t *end = record_put_head(head, RECORD_END | RECORD_URGENT, hex("d203aa"), 5);

    assert_hex(((struct bytes){head, end - head}), "0005 000d fe044945 fe044947 d203aa 01");
}

TEST(a_record_is_exactly_one_regular_frame)
{
    static const char *const faults[] = {
        "000000",
        "0001 0001",
        "0000 0001 aa",
        "0000 0002",
        "0000 0001 00000001",
        "0000 0005 d2050000",
        "0000 0005 fe044947",
        "0000 0005 fe04494b",
        "0000 0009 fe05494e aa010101",
    };
    struct record_frame frame;

    assert_true(record_frame_decode(hex("0000 0001"), &frame));
    for (size_t i = 0; i < COUNT(faults); i++)
        assert_false(record_frame_decode(hex(faults[i]), &frame));
}

TEST(nonces_carry_and_never_meet_the_one_that_makes_the_next_key)
{
    uint8_t nonce[CIPHER_NONCE_SIZE];

    bytes_put(nonce, hex("00000000 ffffffffffffff fe"));
    record_next_nonce(nonce);
    assert_hex(((struct bytes){nonce, sizeof nonce}), "00000001 0000000000000000");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(records_match_the_example),
        cmocka_unit_test(a_length_is_4_to_16384),
        cmocka_unit_test(signals_go_ahead_of_other_options),
        cmocka_unit_test(a_record_is_exactly_one_regular_frame),
        cmocka_unit_test(nonces_carry_and_never_meet_the_one_that_makes_the_next_key),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
