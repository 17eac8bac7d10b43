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
    assert_null(settings_parse(&settings, SETTING_REQUIRE, "1"));
    assert_int_equal(settings.require, 1);
    assert_refused(SETTING_REQUIRE, "yes", "unknown");
    assert_int_equal(settings.require, 0);
    assert_refused(SETTING_MODE, "on, auto", "unknown");
    assert_refused(SETTING_LAYOUT, "tai", "unknown");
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
        cmocka_unit_test(options_become_a_list),
        cmocka_unit_test(bad_options_are_refused_with_the_cause),
        cmocka_unit_test(except_wins_over_only),
        cmocka_unit_test(bad_networks_and_paths_are_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
