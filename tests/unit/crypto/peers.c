#include "common/peer_file.h"
#include "tests/unit/crypto/scratch.h"

#include <unistd.h>

enum {
    WRITERS = 4,
    EDITS_EACH = 10,
};

static struct peer_list *parse(const char *text, GError **error)
{
    g_autoptr(GBytes) contents = g_bytes_new(text, strlen(text));

    return peer_list_parse("f", contents, error);
}

static int add(const char *name, const char *text, bool nat, GError **error)
{
    uint8_t key[DH_SIZE];
    g_autoptr(Peer) peer = key_parse(text, key, NULL) ? peer_new(name, key, NULL, nat, NULL) : NULL;
    unsigned changed;

    return peer_file_edit("peers", &(struct peer_edit){.add = peer}, &changed, error) ? (int)changed
                                                                                      : -1;
}

static unsigned remove_keys(const char *name, const char *text)
{
    uint8_t key[DH_SIZE];
    struct peer_edit edit = {.name = name, .key = text && key_parse(text, key, NULL) ? key : NULL};
    unsigned changed;

    assert_true(peer_file_edit("peers", &edit, &changed, NULL));
    return changed;
}

static void assert_file(const char *expected)
{
    g_autofree char *text = scratch_read("peers");

    assert_string_equal(text, expected);
}

TEST(a_line_reads_the_same_however_it_is_typed)
{
    static const char *const texts[] = {
        "version 1\ndb " KEY_A " from 10.0.0.0/8,::1 nat\n",
        "\xEF\xBB\xBF# c\r\n\r\nVersion\t1\r\n  db\t" KEY_A "\tNAT  From 10.0.0.0/8, ::1 # c",
        "db \"" KEY_A "\" --from=10.0.0.0/8 --from ::1 --nat\r",
    };

    for (size_t i = 0; i < COUNT(texts); i++) {
        g_autoptr(PeerList) list = parse(texts[i], NULL);
        g_autofree char *line = peer_format(list->peers->pdata[0]);

        assert_int_equal(list->peers->len, 1);
        assert_string_equal(line, "db " KEY_A " from 10.0.0.0/8,::1 nat");
    }
}

TEST(an_error_names_the_line_and_the_cause)
{
    static const char *const cases[][2] = {
        {"version 2", "f:1: '2' is not a version"},
        {"\ndb", "f:2: a line is NAME KEY"},
        {"db AAAA", "f:1: that is not a key"},
        {"db " KEY_A " 10.0.0.1", "'10.0.0.1' is not an option"},
        {"db " KEY_A " from nat", "'from' needs a network"},
        {"db " KEY_A " from db.example", "'db.example' is not a network"},
        {"db " KEY_A " from :80", "it has a port"},
        {"d@b " KEY_A, "'d@b' is not a name"},
        {"LocalHost " KEY_A, "this host's own key"},
        {"db " KEY_A "\nweb " KEY_A, "f:2: 'web' has the key of line 1"},
        {"db " KEY_A " from ::1\ndb " KEY_A, "f:2: 'db' has the key of line 1"},
        {"-----BEGIN OPENSSH PRIVATE KEY-----", "private key"},
    };

    for (size_t i = 0; i < COUNT(cases); i++) {
        GError *error = NULL;

        assert_null(parse(cases[i][0], &error));
        assert_error_has(&error, cases[i][1]);
    }
}

TEST(edits_keep_comments_and_line_endings)
{
    scratch_write("peers",
                  "\xEF\xBB\xBF"
                  "db " KEY_A " # \xE2\x80\x9Cold\xE2\x80\x9D\r\n\r\n# caf\xE9\r\nweb  " KEY_B);
    assert_int_equal(add("db", KEY_C, false, NULL), 1);
    assert_int_equal(add("db", KEY_C, false, NULL), 0);
    assert_int_equal(add("db", KEY_A, true, NULL), 1);
    assert_file("\xEF\xBB\xBF"
                "db " KEY_A " nat # \xE2\x80\x9Cold\xE2\x80\x9D\r\n\r\n# caf\xE9\r\nweb  " KEY_B
                "\r\ndb " KEY_C "\r\n");
    assert_int_equal(remove_keys("web", KEY_A), 0);
    assert_int_equal(remove_keys("DB", NULL), 2);
    assert_int_equal(remove_keys("web", KEY_B), 1);
    assert_file("\xEF\xBB\xBF# \xE2\x80\x9Cold\xE2\x80\x9D\r\n\r\n# caf\xE9\r\n");
}

TEST(removing_a_key_removes_each_copy_of_its_line)
{
    scratch_write("peers", "db " KEY_A "\ndb " KEY_B "\ndb " KEY_A "\n");
    assert_int_equal(remove_keys("db", KEY_A), 1);
    assert_file("db " KEY_B "\n");
}

TEST(an_edit_that_fails_changes_nothing)
{
    GError *error = NULL;

    scratch_write("peers", "db " KEY_A "\n");
    assert_int_equal(add("web", KEY_A, false, &error), -1);
    assert_error_has(&error, "already trusted as db");
    scratch_fill_disk(true);

    int changed = add("web", KEY_B, false, &error);

    scratch_fill_disk(false);
    assert_int_equal(changed, -1);
    assert_error_has(&error, "File too large");
    assert_file("db " KEY_A "\n");
    assert_int_equal(access("peers.new", F_OK), -1);

    scratch_write("peers", "oops\n");
    assert_int_equal(add("web", KEY_B, false, &error), -1);
    assert_error_has(&error, "peers:1:");
    assert_file("oops\n");
}

static void *add_several(void *writer)
{
    for (int i = 0; i < EDITS_EACH; i++) {
        const uint8_t key[DH_SIZE] = {9, GPOINTER_TO_INT(writer), i};
        char text[KEY_TEXT_SIZE];

        add("db", key_format(key, text), false, NULL);
    }
    return NULL;
}

TEST(concurrent_edits_are_all_kept)
{
    GThread *writers[WRITERS];

    for (int i = 0; i < WRITERS; i++)
        writers[i] = g_thread_new(NULL, add_several, GINT_TO_POINTER(i));
    for (int i = 0; i < WRITERS; i++)
        g_thread_join(writers[i]);
    assert_int_equal(remove_keys("db", NULL), WRITERS * EDITS_EACH);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRATCH_TEST(a_line_reads_the_same_however_it_is_typed),
        SCRATCH_TEST(an_error_names_the_line_and_the_cause),
        SCRATCH_TEST(edits_keep_comments_and_line_endings),
        SCRATCH_TEST(removing_a_key_removes_each_copy_of_its_line),
        SCRATCH_TEST(an_edit_that_fails_changes_nothing),
        SCRATCH_TEST(concurrent_edits_are_all_kept),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
