#include "daemon/base/config.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

static bool parse(struct config *config, const char *text, size_t size, GError **error)
{
    g_autoptr(GBytes) contents = g_bytes_new(text, size);

    return config_parse(config, "f", contents, error);
}

static void assert_sample(const char *text, size_t size)
{
    const struct endpoint inside = endpoint_v4((uint8_t[]){10, 1, 2, 3}, 80);
    const struct endpoint outside = endpoint_v4((uint8_t[]){192, 0, 2, 1}, 80);
    const struct endpoint on_port = endpoint_v4((uint8_t[]){192, 0, 2, 1}, 443);
    struct config config = config_defaults();

    assert_true(parse(&config, text, size, NULL));
    assert_false(config.enabled);
    assert_int_equal(config.expire_legacy, 2 * 60 * 60);
    assert_int_equal(config.whitelist_size, 500);
    assert_true(config_excludes(&config, &inside) && config_excludes(&config, &on_port));
    assert_false(config_excludes(&config, &outside));
    config_clear(&config);
}

static void every_encoding_and_line_ending_reads_alike(void **state G_GNUC_UNUSED)
{
    const char *const encodings[] = {"UTF-8", "UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE"};
    const char *const endings[] = {"\n", "\r\n", "\r"};

    for (size_t i = 0; i < G_N_ELEMENTS(encodings) * G_N_ELEMENTS(endings) * 2; i++) {
        g_autofree char *lines =
            g_strjoin(endings[i / 2 % 3], "# café", "enabled = no", "", "expire-legacy = 2h",
                      "exclude = 10.0.0.0/8, :443", "whitelist-size = 500", NULL);
        g_autofree char *text = g_strconcat(i % 2 ? "\xEF\xBB\xBF" : "", lines, NULL);
        size_t size;
        g_autofree char *saved = g_convert(text, -1, encodings[i / 6], "UTF-8", NULL, &size, NULL);

        assert_sample(saved, size);
    }
}

static void case_quotes_spaces_and_comments_do_not_matter(void **state G_GNUC_UNUSED)
{
    static const char text[] = "; caf\xE9 in Latin-1\n"
                               "\tENABLED=Off   # for now\n"
                               "Expire_Legacy\xC2\xA0= \xE2\x80\x9C"
                               "120 Minutes\xE2\x80\x9D\n"
                               "exclude = '10.0.0.0/8',\n"
                               "exclude = \":443\"\n"
                               "exclude =\n"
                               "whitelist size = \"500\" ";

    assert_sample(text, sizeof text - 1);
}

static void an_error_names_line_and_cause_and_changes_nothing(void **state G_GNUC_UNUSED)
{
    static const char *const cases[][2] = {
        {"enabled = maybe", "f:1: 'maybe' is not valid for enabled"},
        {"\r\n\r\nenabled", "f:3: 'enabled' is not of the form KEY = VALUE"},
        {"enabled = no\nenabld = no", "f:2: 'enabld' is not a setting; use one of enabled, "},
        {"half-open = 5\nHALF_OPEN = 6", "f:2: 'half-open' is already set on line 1"},
        {"half-open = 0", "f:1: '0' is not valid for half-open: use plain digits, from 1 to"},
        {"half-open = 1,000", "f:1: '1,000' is not valid"},
        {"half-open = -1", "f:1: '-1' is not valid"},
        {"half-open =", "f:1: '' is not valid"},
        {"half-open = 18446744073709551617", "f:1: '18446744073709551617' is not valid"},
        {"expire-legacy = 1.5h", "f:1: '1.5h' is not valid for expire-legacy"},
        {"expire-legacy = 5ms", "f:1: '5ms' is not valid"},
        {"expire-legacy = 0", "f:1: '0' is not valid"},
        {"expire-legacy = 4294967297", "f:1: '4294967297' is not valid"},
        {"exclude = :1, 10.0.0.0/33", "f:1: '10.0.0.0/33' is not valid for exclude: the prefix"},
        {"enabled = \033[2J", "f:1: '\\x1b[2J' is not valid"},
        {"\xFF\xFEodd", "f: begins as UTF-16LE, but is not"},
    };
    struct config config = config_defaults();

    config.half_open = 77;
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GError) error = NULL;

        assert_false(parse(&config, cases[i][0], strlen(cases[i][0]), &error));
        if (!g_str_has_prefix(error->message, cases[i][1]))
            fail_msg("%s", error->message);
        assert_true(config.enabled && config.half_open == 77 && !config.excluded);
    }
}

static void a_nul_does_not_hide_the_rest_of_the_file(void **state G_GNUC_UNUSED)
{
    static const char text[] = "half-open = 5\n\0enabled = no\n";
    struct config config = config_defaults();
    g_autoptr(GError) error = NULL;

    assert_false(parse(&config, text, sizeof text - 1, &error));
    assert_string_equal(error->message, "f:2: holds a NUL, so this is not a text file");
}

static void a_setting_that_is_left_out_returns_to_its_default(void **state G_GNUC_UNUSED)
{
    struct config config = config_defaults();

    assert_true(parse(&config, "enabled=0\nexclude=:1", 20, NULL));
    assert_true(parse(&config, "", 0, NULL));
    assert_true(config.enabled && !config.excluded);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_encoding_and_line_ending_reads_alike),
        cmocka_unit_test(case_quotes_spaces_and_comments_do_not_matter),
        cmocka_unit_test(an_error_names_line_and_cause_and_changes_nothing),
        cmocka_unit_test(a_nul_does_not_hide_the_rest_of_the_file),
        cmocka_unit_test(a_setting_that_is_left_out_returns_to_its_default),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
