#include "daemon/crypto/trust.h"

#include "tests/unit/crypto/scratch.h"

#include <sys/stat.h>
#include <unistd.h>

static struct trust *trust;

/* KEY_C is the host's own. */
static void expect(const char *text, const char *address, struct trust_query query,
                   enum trust_verdict verdict, const char *explanation)
{
    uint8_t key[DH_SIZE];
    struct network at;

    if (!trust && key_parse(KEY_C, key, NULL))
        trust = trust_new(".", key);
    assert_true(key_parse(text, key, NULL));
    assert_null(network_parse(&at, address, strlen(address)));
    query.key = key;
    query.peer = at.base;

    struct trust_decision decision = trust_decide(trust, &query);
    g_autofree char *explained = trust_explain(trust, &query, &decision);

    assert_int_equal(decision.verdict, verdict);
    assert_contains(explained, explanation);
}

static const struct trust_query client;

TEST(each_change_holds_for_the_next_decision)
{
    for (int i = 0; i < 20; i++) {
        expect(KEY_A, "192.0.2.1", client, TRUST_UNKNOWN_KEY, "inspace peers add NAME " KEY_A);
        scratch_write("peers", "db " KEY_A);
        expect(KEY_A, "192.0.2.1", client, TRUST_ALLOWED, "db is trusted");
        scratch_write("peers", "db " KEY_B);
    }
    unlink("peers");
    expect(KEY_B, "192.0.2.1", client, TRUST_UNKNOWN_KEY, KEY_B);
}

TEST(a_list_that_is_malformed_or_open_to_others_trusts_nobody)
{
    scratch_write("peers", "db " KEY_A "\n");
    expect(KEY_A, "192.0.2.1", client, TRUST_ALLOWED, "db");
    chmod("peers", 0664);
    expect(KEY_A, "192.0.2.1", client, TRUST_LIST_UNUSABLE, "peers is writable by others");
    chmod("peers", 0644);
    chmod(".", 0777);
    expect(KEY_A, "192.0.2.1", client, TRUST_LIST_UNUSABLE, ". is writable by others");
    chmod(".", 0700);
    expect(KEY_A, "192.0.2.1", client, TRUST_ALLOWED, "db");
    scratch_write("peers", "db " KEY_A "\noops\n");
    expect(KEY_A, "192.0.2.1", client, TRUST_LIST_UNUSABLE, "peers:2:");
}

TEST(from_and_nat_say_where_a_key_may_be)
{
    const struct trust_query server = {.peer_is_server = true, .listener_port = 80};

    scratch_write("peers", "db " KEY_A " from 192.0.2.0/24,2001:db8::/32\nweb " KEY_B " nat");
    expect(KEY_A, "2001:db8::1", client, TRUST_ALLOWED, "db");
    expect(KEY_A, "192.0.3.1", client, TRUST_WRONG_ADDRESS,
           "add db " KEY_A " --from 192.0.2.0/24,2001:db8::/32,192.0.3.1");
    expect(KEY_A, "192.0.2.1:80", server, TRUST_ALLOWED, "db");
    expect(KEY_A, "192.0.2.1:81", server, TRUST_WRONG_PORT, "2001:db8::/32 --nat");
    expect(KEY_B, "192.0.2.1:81", server, TRUST_ALLOWED, "web");
}

TEST(a_program_narrows_the_list)
{
    scratch_write("peers", "db " KEY_A "\nweb " KEY_B);
    expect(KEY_A, "192.0.2.1", (struct trust_query){.names = "web"}, TRUST_NAME_NOT_LISTED,
           "db is not among");
    expect(KEY_B, "192.0.2.1", (struct trust_query){.names = "app@web", .user = "app"},
           TRUST_ALLOWED, "web");
    expect(KEY_B, "192.0.2.1", (struct trust_query){.names = "app@web", .user = "x\xff"},
           TRUST_USER_NOT_LISTED, "x\\xff@web");
    expect(KEY_B, "192.0.2.1", (struct trust_query){.names = "app@web"}, TRUST_USER_NOT_LISTED,
           "(no user)@web");
}

TEST(the_hosts_own_key_is_localhost_at_its_own_addresses_only)
{
    scratch_write("peers", "clone " KEY_C);
    expect(KEY_C, "127.0.0.2", client, TRUST_ALLOWED, "localhost is trusted");
    expect(KEY_C, "::1", (struct trust_query){.names = "localhost"}, TRUST_ALLOWED, "localhost");
    expect(KEY_C, "::1", (struct trust_query){.names = "db"}, TRUST_NAME_NOT_LISTED, "localhost");
    expect(KEY_C, "233.252.0.1", client, TRUST_OWN_KEY_ELSEWHERE, "own key");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRATCH_TEST(each_change_holds_for_the_next_decision),
        SCRATCH_TEST(a_list_that_is_malformed_or_open_to_others_trusts_nobody),
        SCRATCH_TEST(from_and_nat_say_where_a_key_may_be),
        SCRATCH_TEST(a_program_narrows_the_list),
        SCRATCH_TEST(the_hosts_own_key_is_localhost_at_its_own_addresses_only),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
