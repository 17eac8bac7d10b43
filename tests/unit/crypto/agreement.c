#include "proto/crypto/agreement.h"

#include "daemon/crypto/primitives.h"
#include "tests/unit/codec/octets.h"
#include "tests/unit/crypto/example.h"

#include <openssl/crypto.h>

struct end {
    struct primitives primitives;
    enum kem_policy kem;
    struct agreement_terms terms;
    struct agreement agreement;
    struct agreement_peer peer;
    struct session_keys keys;
};

/* What was sent in each of the three packets, one octet of which may be altered on the way. */
struct exchange {
    struct end client;
    struct end server;
    uint8_t packets[3][2048];
    size_t sizes[3];
    size_t altered_packet;
    size_t altered_octet;
    uint8_t flipped_bits;
};

static const struct primitives *real;
static struct dh_pair client_key, server_key;

static bool client_ephemeral(struct dh_pair *out)
{
    return primitives_import(example("private_keys.client_ephemeral").data, out);
}

static bool server_ephemeral(struct dh_pair *out)
{
    return primitives_import(example("private_keys.server_ephemeral").data, out);
}

/* Stands in for ML-KEM, with the example's secret. */
static struct kem_secret *fixed_kem_generate(uint8_t key[KEM_KEY_SIZE])
{
    memset(key, 'k', KEM_KEY_SIZE);
    return test_malloc(1);
}

static bool fixed_kem_encapsulate(const uint8_t *key, uint8_t *ciphertext, uint8_t *out)
{
    memset(ciphertext, 'c', KEM_CIPHERTEXT_SIZE);
    bytes_put(out, example("the_same_if_the_kem_secret_were.kem_secret"));
    return key[KEM_KEY_SIZE - 1] == 'k';
}

static bool fixed_kem_decapsulate(struct kem_secret *secret, const uint8_t *ciphertext,
                                  uint8_t *out)
{
    bytes_put(out, example("the_same_if_the_kem_secret_were.kem_secret"));
    return secret && ciphertext[KEM_CIPHERTEXT_SIZE - 1] == 'c';
}

static void fixed_kem_free(struct kem_secret *secret)
{
    test_free(secret);
}

static void give_kem(struct end *end, bool has, enum kem_policy policy)
{
    end->primitives.kem_generate = has ? fixed_kem_generate : NULL;
    end->primitives.kem_encapsulate = has ? fixed_kem_encapsulate : NULL;
    end->primitives.kem_decapsulate = has ? fixed_kem_decapsulate : NULL;
    end->primitives.kem_free = has ? fixed_kem_free : NULL;
    end->kem = policy;
}

static struct exchange as_in_the_example(void)
{
    struct exchange x = {
        .client = {.primitives = *real,
                   .terms = {.host_key = &client_key,
                             .suffix = example("client_suffix_option"),
                             .user = "root"}},
        .server = {.primitives = *real, .terms = {.host_key = &server_key, .port = 80}},
    };

    x.client.primitives.dh_generate = client_ephemeral;
    x.server.primitives.dh_generate = server_ephemeral;
    return x;
}

static struct bytes sent(const struct exchange *x, size_t packet)
{
    return (struct bytes){x->packets[packet], x->sizes[packet]};
}

static struct bytes carry(struct exchange *x, size_t packet, size_t size)
{
    x->sizes[packet] = size;
    if (packet == x->altered_packet)
        x->packets[packet][x->altered_octet] ^= x->flipped_bits;
    return sent(x, packet);
}

static bool carry_syn(struct exchange *x, size_t packet, const struct agreement_terms *terms,
                      const struct agreement_output *key, struct syn_data *out)
{
    uint8_t suffix[sizeof *x->packets];
    uint8_t *end =
        bytes_put(bytes_put(suffix, terms->suffix), (struct bytes){key->octets, key->size});
    struct syn_data syn = {INSPACE_LAYOUT_HEAD, terms->prefix, {suffix, end - suffix}, {0}};
    size_t size = syn_data_encode(&syn, x->packets[packet], sizeof *x->packets);

    return syn_data_decode(carry(x, packet, size), out) == SYN_DATA_UPGRADED;
}

static enum agreement_result first_two_packets(struct exchange *x, struct syn_data *syn)
{
    struct end *client = &x->client, *server = &x->server;
    struct agreement_output out;
    enum agreement_result result =
        agreement_offer(&client->agreement, &client->primitives, client->kem, &out);

    if (result == AGREEMENT_OK)
        result = carry_syn(x, 0, &client->terms, &out, syn)
                     ? agreement_answer(&server->agreement, &server->primitives, server->kem, syn,
                                        &server->terms, &out)
                     : AGREEMENT_NO_KEY;
    return result || carry_syn(x, 1, &server->terms, &out, syn) ? result : AGREEMENT_NO_KEY;
}

static enum agreement_result finish(struct exchange *x, const struct syn_data *syn_ack)
{
    struct end *client = &x->client, *server = &x->server;
    struct agreement_output out;
    enum agreement_result result = agreement_hear(&client->agreement, syn_ack, &client->peer);

    if (result == AGREEMENT_OK)
        result = agreement_confirm(&client->agreement, &client->terms, &out, &client->keys);
    if (result != AGREEMENT_OK)
        return result;
    memcpy(x->packets[2], out.octets, out.size);
    return agreement_verify(&server->agreement, carry(x, 2, out.size), &server->peer,
                            &server->keys);
}

static enum agreement_result run(struct exchange *x)
{
    struct syn_data syn_ack;
    enum agreement_result result = first_two_packets(x, &syn_ack);

    if (result == AGREEMENT_OK)
        result = finish(x, &syn_ack);
    agreement_end(&x->client.agreement);
    agreement_end(&x->server.agreement);
    return result;
}

static void assert_keys(const struct exchange *x, struct bytes client, struct bytes server)
{
    assert_memory_equal(x->client.keys.send, client.data, CIPHER_KEY_SIZE);
    assert_memory_equal(x->server.keys.receive, client.data, CIPHER_KEY_SIZE);
    assert_memory_equal(x->server.keys.send, server.data, CIPHER_KEY_SIZE);
    assert_memory_equal(x->client.keys.receive, server.data, CIPHER_KEY_SIZE);
    assert_memory_equal(x->client.keys.session_id, x->server.keys.session_id, HASH_SIZE);
}

static void assert_agreed(struct exchange *x, bool post_quantum)
{
    assert_int_equal(run(x), AGREEMENT_OK);
    assert_keys(x, (struct bytes){x->client.keys.send, 0}, (struct bytes){x->server.keys.send, 0});
    assert_int_equal(x->client.peer.post_quantum, post_quantum);
    assert_int_equal(x->server.peer.post_quantum, post_quantum);
}

TEST(both_roles_match_the_example)
{
    struct exchange x = as_in_the_example();

    assert_agreed(&x, false);
    assert_bytes_equal(sent(&x, 0), example("syn_u_data"));
    assert_bytes_equal(sent(&x, 1), example("syn_ack_u_data"));
    assert_bytes_equal(sent(&x, 2), example("first_frame"));
    assert_keys(&x, example("client_key"), example("server_key"));
    assert_memory_equal(x.client.keys.session_id, example("session_id").data, HASH_SIZE);
    assert_memory_equal(x.client.peer.key, server_key.public_key, DH_SIZE);
    assert_memory_equal(x.server.peer.key, client_key.public_key, DH_SIZE);
    assert_int_equal(x.client.peer.port, 80);
    assert_string_equal(x.server.peer.user, "root");
    assert_false(x.client.peer.wants_end || x.server.peer.wants_end);
}

TEST(the_kem_secret_enters_the_keys_as_in_the_example)
{
    struct exchange x = as_in_the_example();
    struct syn_data syn_ack;

    assert_int_equal(first_two_packets(&x, &syn_ack), AGREEMENT_OK);
    x.client.agreement.post_quantum = x.server.agreement.post_quantum = true;
    bytes_put(x.client.agreement.kem_secret, example("the_same_if_the_kem_secret_were.kem_secret"));
    bytes_put(x.server.agreement.kem_secret, example("the_same_if_the_kem_secret_were.kem_secret"));
    assert_int_equal(finish(&x, &syn_ack), AGREEMENT_OK);
    assert_keys(&x, example("the_same_if_the_kem_secret_were.client_key"),
                example("the_same_if_the_kem_secret_were.server_key"));
}

TEST(the_kem_is_used_only_if_both_ends_can_and_will)
{
    for (unsigned i = 0; i < 2 * 2 * 3 * 3; i++) {
        struct exchange x = as_in_the_example();

        give_kem(&x.client, i & 1, i / 4 % 3);
        give_kem(&x.server, i & 2, i / 12);

        bool both = i % 4 == 3 && x.client.kem != KEM_OFF && x.server.kem != KEM_OFF;

        if (!both && (x.client.kem == KEM_REQUIRED || x.server.kem == KEM_REQUIRED))
            assert_int_equal(run(&x), AGREEMENT_NO_KEM);
        else
            assert_agreed(&x, both);
    }
}

/* OpenSSL 3.5 came with ML-KEM, so LD_LIBRARY_PATH decides which half of this is tested. */
TEST(openssl_gives_new_keys_and_ml_kem_if_it_has_it)
{
    uint8_t previous[CIPHER_KEY_SIZE] = {0};

    print_message("ML-KEM-768: %s\n", real->kem_generate ? "present" : "absent");
    assert_int_equal(real->kem_generate != NULL,
                     OPENSSL_version_major() > 3 || OPENSSL_version_minor() >= 5);
    for (int i = 0; i < 100; i++) {
        struct exchange x = as_in_the_example();

        x.client.primitives = x.server.primitives = *real;
        x.client.kem = x.server.kem = KEM_PREFERRED;
        assert_agreed(&x, real->kem_generate != NULL);
        assert_memory_not_equal(previous, x.client.keys.send, sizeof previous);
        memcpy(previous, x.client.keys.send, sizeof previous);
        assert_true(primitives_want_refill());
        while (i == 10 && primitives_refill())
            continue;
        assert_int_equal(primitives_want_refill(), i != 10);
    }
}

static void alter_each_octet(bool kem)
{
    struct exchange clean = as_in_the_example();

    give_kem(&clean.client, kem, KEM_PREFERRED);
    give_kem(&clean.server, kem, KEM_PREFERRED);

    const struct exchange start = clean;

    assert_agreed(&clean, kem);
    for (size_t packet = 0; packet < 3; packet++) {
        size_t size = clean.sizes[packet];

        for (size_t octet = 0; octet < size; octet++) {
            struct exchange x = start;
            /* Nothing covers the SYN data's two unused bits, so the bit that is flipped is not one.
             */
            x.flipped_bits = 0x80 >> octet % 6;
            x.altered_packet = packet;
            x.altered_octet = octet;
            if (run(&x) == AGREEMENT_OK)
                fail_msg("octet %zu of packet %zu was not missed", octet, packet + 1);
        }
    }
}

TEST(any_altered_octet_ends_the_handshake)
{
    alter_each_octet(false);
    alter_each_octet(true);
}

TEST(altered_options_are_a_digest_mismatch)
{
    for (size_t packet = 0; packet < 2; packet++) {
        struct exchange x = as_in_the_example();

        x.client.terms.prefix = x.server.terms.prefix = hex("01 c803aa");
        x.altered_packet = packet;
        x.altered_octet = SYN_DATA_HEADER_SIZE + 3;
        x.flipped_bits = 1;
        assert_int_equal(run(&x), AGREEMENT_DIGEST_MISMATCH);
    }
}

TEST(nops_and_retry_are_not_in_the_digest)
{
    struct exchange x = as_in_the_example();

    x.client.terms.suffix = hex("01 d203aa 0101 fe064952 7777");
    assert_agreed(&x, false);
    assert_bytes_equal(sent(&x, 2), example("first_frame"));
}

TEST(an_untrusted_server_sees_neither_host_key_nor_user)
{
    struct exchange x = as_in_the_example();

    x.client.primitives = *real;
    x.client.terms.host_key = NULL;
    assert_agreed(&x, false);
    assert_memory_not_equal(x.server.peer.key, client_key.public_key, DH_SIZE);
    assert_memory_not_equal(x.server.peer.key, x.packets[0] + 20, DH_SIZE);
    assert_string_equal(x.server.peer.user, "");
}

TEST(the_largest_messages_fit_their_limits)
{
    g_autofree char *user = g_strnfill(USER_NAME_MAX, 'u');
    struct exchange x = as_in_the_example();

    give_kem(&x.client, true, KEM_REQUIRED);
    give_kem(&x.server, true, KEM_REQUIRED);
    x.client.terms =
        (struct agreement_terms){.host_key = &client_key, .wants_end = true, .user = user};
    x.server.terms.wants_end = true;
    assert_agreed(&x, true);
    assert_true(x.client.peer.wants_end && x.server.peer.wants_end);
    assert_string_equal(x.server.peer.user, user);
    assert_int_equal(x.sizes[0], SYN_DATA_HEADER_SIZE + options_padded_size(AGREEMENT_OFFER_MAX));
    assert_int_equal(x.sizes[1], SYN_DATA_HEADER_SIZE + options_padded_size(AGREEMENT_ANSWER_MAX));
}

TEST(a_false_answer_does_not_spoil_the_true_one)
{
    static const struct agreement wiped;
    struct exchange x = as_in_the_example();
    struct syn_data syn_ack;

    assert_int_equal(first_two_packets(&x, &syn_ack), AGREEMENT_OK);
    x.packets[1][100] ^= 1;
    assert_int_equal(finish(&x, &syn_ack), AGREEMENT_FORGED);
    x.packets[1][100] ^= 1;
    assert_int_equal(finish(&x, &syn_ack), AGREEMENT_OK);
    assert_keys(&x, example("client_key"), example("server_key"));

    assert_memory_equal(&x.client.agreement, &wiped, sizeof wiped);
    assert_memory_equal(&x.server.agreement, &wiped, sizeof wiped);
    assert_int_equal(finish(&x, &syn_ack), AGREEMENT_BROKEN);
    assert_int_equal(
        agreement_verify(&x.server.agreement, sent(&x, 2), &x.server.peer, &x.server.keys),
        AGREEMENT_BROKEN);
}

#define EIGHT "0900000000000000"
#define ZEROS "0000000000000000"
#define KEY "fe25494b 01" EIGHT ZEROS ZEROS ZEROS

TEST(a_server_names_what_is_wrong_with_an_offer)
{
    static const struct {
        const char *prefix, *suffix, *payload;
        enum agreement_result result;
    } offers[] = {
        {"", KEY, "", AGREEMENT_OK},
        {"", "fe29494b 01" EIGHT ZEROS ZEROS ZEROS "630001aa", "", AGREEMENT_OK},
        {"", "fe05494b 01 01 fe24494b" EIGHT ZEROS ZEROS ZEROS, "", AGREEMENT_OK},
        {KEY, "d202", "", AGREEMENT_NO_KEY},
        {"", "fe05494b 02", "", AGREEMENT_UNKNOWN_SUITE},
        {"", "fe04494b", "", AGREEMENT_MALFORMED},
        {"", "fe06494b 01 09", "", AGREEMENT_MALFORMED},
        {"", KEY, "aa", AGREEMENT_MALFORMED},
        {KEY, KEY, "", AGREEMENT_MALFORMED},
        {"2202", KEY, "", AGREEMENT_MALFORMED},
        {"", "fe25494b 01" ZEROS ZEROS ZEROS ZEROS, "", AGREEMENT_LOW_ORDER},
    };

    for (size_t i = 0; i < COUNT(offers); i++) {
        const struct syn_data syn = {INSPACE_LAYOUT_HEAD, hex(offers[i].prefix),
                                     hex(offers[i].suffix), hex(offers[i].payload)};
        struct agreement agreement;
        struct agreement_output out;

        assert_int_equal(agreement_answer(&agreement, real, KEM_PREFERRED, &syn,
                                          &(struct agreement_terms){.host_key = &server_key}, &out),
                         offers[i].result);
        assert_int_equal(out.size > 0, offers[i].result == AGREEMENT_OK);
        agreement_end(&agreement);
    }
}

TEST(the_first_frame_has_key_options_and_nothing_else)
{
    struct exchange x = as_in_the_example();
    struct syn_data syn_ack;
    uint8_t frame[AGREEMENT_FRAME_MAX] = {0};
    size_t size = bytes_put(bytes_put(frame, example("first_frame")), hex("d2020101")) - frame;

    frame[3] += 4;
    assert_int_equal(first_two_packets(&x, &syn_ack), AGREEMENT_OK);
    agreement_end(&x.client.agreement);
    assert_int_equal(agreement_verify(&x.server.agreement, (struct bytes){frame, size},
                                      &x.server.peer, &x.server.keys),
                     AGREEMENT_MALFORMED);
    assert_int_equal(agreement_frame_size(hex("0000 0071").data), 116);
    assert_int_equal(agreement_frame_size(hex("0001 0071").data), 0);
    assert_int_equal(agreement_frame_size(hex("0000 0072").data), 0);
    assert_int_equal(agreement_frame_size(hex("0000 0001").data), 0);
    assert_int_equal(agreement_frame_size(hex("0000 fffd").data), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(both_roles_match_the_example),
        cmocka_unit_test(the_kem_secret_enters_the_keys_as_in_the_example),
        cmocka_unit_test(the_kem_is_used_only_if_both_ends_can_and_will),
        cmocka_unit_test(openssl_gives_new_keys_and_ml_kem_if_it_has_it),
        cmocka_unit_test(any_altered_octet_ends_the_handshake),
        cmocka_unit_test(altered_options_are_a_digest_mismatch),
        cmocka_unit_test(nops_and_retry_are_not_in_the_digest),
        cmocka_unit_test(an_untrusted_server_sees_neither_host_key_nor_user),
        cmocka_unit_test(the_largest_messages_fit_their_limits),
        cmocka_unit_test(a_false_answer_does_not_spoil_the_true_one),
        cmocka_unit_test(a_server_names_what_is_wrong_with_an_offer),
        cmocka_unit_test(the_first_frame_has_key_options_and_nothing_else),
    };

    real = primitives_open(NULL);
    if (!real || !primitives_import(example("private_keys.client_static").data, &client_key) ||
        !primitives_import(example("private_keys.server_static").data, &server_key))
        return 1;
    return cmocka_run_group_tests(tests, NULL, NULL);
}
