#include "wrap/settings.h"

#include <arpa/inet.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <string.h>

#include <cmocka.h>

static struct settings settings;

static void assert_refused(enum setting_id id, const char *text, const char *cause)
{
    const char *error = settings_parse(&settings, id, text);

    if (!error || !strstr(error, cause))
        fail_msg("%.80s gave: %s", text, error ? error : "no error");
}

static const char *repeated(const char *head, const char *item, size_t count)
{
    static char text[1 << 18];
    char *end = stpcpy(text, head);

    while (count-- > 0)
        end = stpcpy(end, item);
    return text;
}

static bool admits(const char *address, uint16_t port)
{
    struct endpoint peer = {.port = port};

    assert_int_equal(inet_pton(AF_INET6, address, peer.address), 1);
    return settings_admit(&settings, &peer);
}

static void words_are_read_as_people_type_them(void **state)
{
    (void)state;
    assert_null(settings_parse(&settings, SETTING_MODE, " HandShake\r"));
    assert_int_equal(settings.mode, INSPACE_MODE_HANDSHAKE);
    assert_null(settings_parse(&settings, SETTING_MODE, ""));
    assert_int_equal(settings.mode, INSPACE_MODE_ON);
    assert_refused(SETTING_MODE, "on, auto", "unknown");
    assert_refused(SETTING_LAYOUT, "tai", "unknown");
}

static void yes_and_no_have_their_usual_spellings(void **state)
{
    static const char *const pairs[][2] = {
        {"1", "0"}, {"yes", "no"}, {"Y", "N"}, {" True", "FALSE\r"}, {"on", "off"},
    };

    (void)state;
    for (size_t i = 0; i < sizeof pairs / sizeof *pairs; i++) {
        assert_null(settings_parse(&settings, SETTING_REQUIRE, pairs[i][0]));
        assert_null(settings_parse(&settings, SETTING_MODE, pairs[i][1]));
        assert_true(settings.require && settings.mode == INSPACE_MODE_OFF);
        assert_null(settings_parse(&settings, SETTING_REQUIRE, pairs[i][1]));
        assert_null(settings_parse(&settings, SETTING_MODE, pairs[i][0]));
        assert_true(!settings.require && settings.mode == INSPACE_MODE_ON);
    }
}

static void a_malformed_requirement_is_one(void **state)
{
    (void)state;
    assert_refused(SETTING_REQUIRE, "ture", "counts as yes");
    assert_true(settings_forbid_fallback(&settings));
    assert_null(settings_parse(&settings, SETTING_REQUIRE, ""));
    assert_false(settings_forbid_fallback(&settings));
}

static void encryption_has_levels_and_fails_closed(void **state)
{
    static const struct {
        const char *encrypt, *peers;
        bool is_valid;
        enum inspace_encrypt level;
    } cases[] = {
        {"Try", "", true, INSPACE_ENCRYPT_TRY},
        {"yes", "", true, INSPACE_ENCRYPT_REQUIRE},
        {"0", "", true, INSPACE_ENCRYPT_OFF},
        {"off", "db1, backup@db2", true, INSPACE_ENCRYPT_TRUSTED},
        {"requir", "", false, INSPACE_ENCRYPT_TRUSTED},
        {" ", "", false, INSPACE_ENCRYPT_TRUSTED},
        {"", " ", false, INSPACE_ENCRYPT_TRUSTED},
        {"", ",", false, INSPACE_ENCRYPT_TRUSTED},
        {"", "", true, INSPACE_ENCRYPT_OFF},
    };

    (void)state;
    assert_null(settings_parse(&settings, SETTING_MODE, "off"));
    assert_refused(SETTING_PEERS, repeated("a", ",a", SETTINGS_PEERS_SIZE / 2), "4,095");
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        const char *first = settings_parse(&settings, SETTING_ENCRYPT, cases[i].encrypt);
        const char *second = settings_parse(&settings, SETTING_PEERS, cases[i].peers);

        assert_int_equal(!first && !second, cases[i].is_valid);
        assert_int_equal(settings_encryption(&settings), cases[i].level);
        assert_int_equal(settings_forbid_fallback(&settings),
                         cases[i].level >= INSPACE_ENCRYPT_REQUIRE);
    }
}

static void networks_are_shown_as_parsed_and_a_doubtful_port_is_noticed(void **state)
{
    static const struct {
        const char *text, *parsed, *meant;
    } cases[] = {
        {"::1:8080", "[::0.1.128.128]", "[::1]:8080"},
        {"2001:db8::5:443", "[2001:db8::5:443]", "[2001:db8::5]:443"},
        {"[::1:8080]", "[::0.1.128.128]", NULL},
        {"::1:8080/128", "[::0.1.128.128]", NULL},
        {"2001:db8::80", "[2001:db8::80]", NULL},
        {"2001:db8::1:8a", "[2001:db8::1:8a]", NULL},
        {"2001:db8::/32:80", "[2001:db8::]/32:80", NULL},
        {"10.0.0.0/8:25", "10.0.0.0/8:25", NULL},
        {":443", ":443", NULL},
    };
    char text[NETWORK_TEXT_SIZE];
    struct network network;

    (void)state;
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        assert_null(network_parse(&network, cases[i].text, strlen(cases[i].text)));
        assert_string_equal(network_format(&network, text), cases[i].parsed);
        assert_int_equal(network_other_reading(&network, cases[i].text), cases[i].meant != NULL);
        if (cases[i].meant)
            assert_string_equal(network_format(&network, text), cases[i].meant);
    }
}

static void options_become_a_list(void **state)
{
    static const uint8_t list[] = {254, 7,   0x1a, 0x2b, 0xc0, 0xff, 0xee, 200,
                                   2,   253, 6,    1,    2,    3,    4};

    (void)state;
    assert_null(settings_parse(&settings, SETTING_OPTIONS, "254.1a2b:C0FFEE, 200:,,253.01020304:"));
    assert_int_equal(settings.options_size, sizeof list);
    assert_memory_equal(settings.options, list, sizeof list);
    assert_null(settings_parse(&settings, SETTING_OPTIONS, repeated("200:", "ab", 253)));
    assert_null(settings_parse(&settings, SETTING_OPTIONS, repeated("", "200:abcd,", 16383)));
    assert_int_equal(settings.options_size, OPTIONS_MAX_SIZE);
}

static void bad_options_are_refused_with_the_cause(void **state)
{
    (void)state;
    assert_refused(SETTING_OPTIONS, "200:ab,201", "colon");
    assert_int_equal(settings.options_size, 0);
    assert_refused(SETTING_OPTIONS, "1:", "kind");
    assert_refused(SETTING_OPTIONS, "256:", "kind");
    assert_refused(SETTING_OPTIONS, "4294967496:", "kind");
    assert_refused(SETTING_OPTIONS, "200:abc", "hex");
    assert_refused(SETTING_OPTIONS, "200:0x", "hex");
    assert_refused(SETTING_OPTIONS, "200.1a2b:", "ExID");
    assert_refused(SETTING_OPTIONS, "254.1a:", "ExID");
    assert_refused(SETTING_OPTIONS, "8:0000000000000000", "Inner");
    assert_refused(SETTING_OPTIONS, "254.494d:01", "ModeSwitch");
    assert_refused(SETTING_OPTIONS, repeated("200:", "ab", 254), "253");
    assert_refused(SETTING_OPTIONS, repeated("", "200:abcd,", 16384), "65,532");
}

static void except_wins_over_only(void **state)
{
    (void)state;
    assert_true(admits("::ffff:192.0.2.1", 80));
    assert_null(settings_parse(&settings, SETTING_ONLY, "10.0.0.0/8, [2001:db8::]/32:80,:443"));
    assert_null(settings_parse(&settings, SETTING_EXCEPT, "10.1.0.0/17,10.2.3.4:22"));
    assert_true(admits("::ffff:10.255.0.1", 1) && admits("::ffff:10.1.128.0", 1));
    assert_true(admits("2001:db8:ffff::1", 80) && admits("::1", 443));
    assert_true(admits("::ffff:10.2.3.4", 23));
    assert_false(admits("::ffff:11.0.0.0", 1) || admits("2001:db8::1", 81));
    assert_false(admits("::ffff:10.1.127.255", 443) || admits("::ffff:10.2.3.4", 22));
}

static void bad_networks_and_paths_are_refused(void **state)
{
    (void)state;
    assert_refused(SETTING_ONLY, "10.0.0.0/33", "prefix");
    assert_refused(SETTING_ONLY, ":65536", "port");
    assert_refused(SETTING_ONLY, "example.org", "address");
    assert_refused(SETTING_ONLY, repeated("", ":80,", SETTINGS_NETWORKS_MAX + 1), "256");
    assert_int_equal(settings.only.count, 0);
    assert_null(settings_parse(&settings, SETTING_SOCKET, repeated("", "x", 107)));
    assert_refused(SETTING_SOCKET, repeated("", "x", 108), "too long");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(words_are_read_as_people_type_them),
        cmocka_unit_test(yes_and_no_have_their_usual_spellings),
        cmocka_unit_test(a_malformed_requirement_is_one),
        cmocka_unit_test(encryption_has_levels_and_fails_closed),
        cmocka_unit_test(networks_are_shown_as_parsed_and_a_doubtful_port_is_noticed),
        cmocka_unit_test(options_become_a_list),
        cmocka_unit_test(bad_options_are_refused_with_the_cause),
        cmocka_unit_test(except_wins_over_only),
        cmocka_unit_test(bad_networks_and_paths_are_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
