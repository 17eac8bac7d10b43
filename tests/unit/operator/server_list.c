#include "common/server_list.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

static GArray *parse(const char *text, GError **error)
{
    g_autoptr(GBytes) contents = g_bytes_new(text, strlen(text));

    return server_list_parse("f", contents, error);
}

static void lines_are_read_in_any_style_and_written_in_one(void **state G_GNUC_UNUSED)
{
    g_autoptr(GArray) entries = parse("[2001:DB8:0::1]:443\tUnsafe\tLEARNED\r\n"
                                      "\"192.0.2.1:8080\",\"legacy\",,\r\n"
                                      ",,,\r\n"
                                      "192.0.2.1:80  # the shop\r\n"
                                      "[::ffff:192.0.2.1]:80;upgraded;pinned\r\n"
                                      "192.0.2.0:9 learned",
                                      NULL);
    g_autofree char *text = server_list_format(entries);

    assert_string_equal(strchr(text, '\n') + 1, "192.0.2.0:9 upgraded learned\n"
                                                "192.0.2.1:80 upgraded pinned\n"
                                                "192.0.2.1:8080 legacy pinned\n"
                                                "[2001:db8::1]:443 unsafe learned\n");
}

static void an_error_names_line_and_cause(void **state G_GNUC_UNUSED)
{
    static const char *const cases[][2] = {
        {"192.0.2.1", "f:1: '192.0.2.1' is not HOST:PORT"},
        {"2001:db8::1:80", "f:1: '2001:db8::1:80' is not HOST:PORT"},
        {"[2001:db8::1:80", "f:1: '[2001:db8::1:80' is not HOST:PORT"},
        {"http://192.0.2.1/", "f:1: 'http://192.0.2.1/' is not HOST:PORT"},
        {"10.0.0.0/8:80", "f:1: '10.0.0.0/8:80' is not HOST:PORT"},
        {"\n192.0.2.1:0", "f:2: '192.0.2.1:0' does not end in a port"},
        {"192.0.2.1:65536", "f:1: '192.0.2.1:65536' does not end in a port"},
        {"010.0.0.1:80", "f:1: '010.0.0.1' is not a numeric"},
        {"server:80", "f:1: 'server' is not a numeric"},
        {"192.0.2.1:80 old", "f:1: 'old' is not a state; use upgraded, legacy, blocked or unsafe"},
        {"192.0.2.1:80 legacy pinned 5", "f:1: '5' is unexpected"},
        {"192.0.2.1:80\n\n192.0.2.1:80 legacy",
         "f:3: '192.0.2.1:80' is listed differently on line 1"},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GError) error = NULL;

        assert_null(parse(cases[i][0], &error));
        if (!g_str_has_prefix(error->message, cases[i][1]))
            fail_msg("%s", error->message);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(lines_are_read_in_any_style_and_written_in_one),
        cmocka_unit_test(an_error_names_line_and_cause),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
