#include "daemon/crypto/host_key.h"

#include "common/key_text.h"
#include "tests/unit/crypto/scratch.h"

#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

/* The public half, or NULL. */
static char *load(GError **error)
{
    const struct primitives *primitives = primitives_open(NULL);
    struct dh_pair pair;

    if (!host_key_load(".", &pair, error))
        return NULL;
    primitives->dh_free(pair.secret);
    return key_format(pair.public_key, g_malloc(KEY_TEXT_SIZE));
}

TEST(the_key_is_made_once_and_kept_private)
{
    scratch_write("host-key.new", "what a kill left behind");

    g_autofree char *first = load(NULL);
    g_autofree char *second = load(NULL);
    GError *error = NULL;
    struct stat status;

    assert_string_equal(first, second);
    assert_int_equal(stat("host-key", &status), 0);
    assert_int_equal(status.st_mode & ALLPERMS, 0600);
    assert_int_equal(access("host-key.new", F_OK), -1);
    chmod("host-key", 0640);
    assert_null(load(&error));
    assert_error_has(&error, "chmod 600");
}

TEST(a_damaged_key_is_neither_used_nor_replaced)
{
    g_autofree char *key = load(NULL);
    g_autofree char *sound = scratch_read("host-key");
    GError *error = NULL;

    for (size_t i = 0; i < 2 * (strlen(sound) - 4); i++) {
        g_autofree char *damaged = g_strdup(sound);

        damaged[i / 2] = i % 2 ? '\0' : damaged[i / 2] == 'A' ? 'z' : 'A';
        scratch_write("host-key", damaged);

        g_autofree char *loaded = load(&error);
        g_autofree char *after = scratch_read("host-key");

        /* X25519 ignores five bits of a private key. */
        if (loaded)
            assert_string_equal(loaded, key);
        else
            assert_error_has(&error, "is damaged");
        assert_string_equal(after, damaged);
    }
}

TEST(a_key_that_cannot_be_saved_is_not_used)
{
    GError *error = NULL;

    scratch_fill_disk(true);

    g_autofree char *key = load(&error);

    scratch_fill_disk(false);
    assert_null(key);
    assert_error_has(&error, "host-key: File too large");
    assert_int_equal(access("host-key", F_OK), -1);
}

TEST(the_file_is_known_for_a_private_key_when_pasted)
{
    g_autofree char *key = load(NULL);
    g_autofree char *text = scratch_read("host-key");
    GError *error = NULL;
    uint8_t parsed[DH_SIZE];

    assert_true(key_parse(key, parsed, NULL));
    assert_false(key_parse(text, parsed, &error));
    assert_error_has(&error, "private key");
    assert_false(key_parse(text + strlen(KEY_PRIVATE_PREFIX), parsed, &error));
    assert_error_has(&error, "private key");
}

TEST(points_that_give_no_secret_are_not_keys)
{
    static const char *const points[] = {
        "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=",
        "AQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=",
        "4Ot6fDtBuK4WVuP68Z/EatoJjeucMrH9hmIFFl9JuAA=",
        "X5yVvKNQjCSx0LFVnIPvWwREXMRYHI6G2CJO3dCfEVc=",
        "7P///////////////////////////////////////38=",
        "7f///////////////////////////////////////38=",
        "7v///////////////////////////////////////38=",
        "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAIA=",
    };
    const struct primitives *primitives = primitives_open(NULL);
    uint8_t out[DH_SIZE];
    struct dh_pair pair;

    assert_true(primitives->dh_generate(&pair));
    for (size_t i = 0; i < COUNT(points); i++) {
        GError *error = NULL;
        gsize size;
        g_autofree uint8_t *point = g_base64_decode(points[i], &size);

        assert_false(primitives->dh(pair.secret, point, out));
        assert_false(key_parse(points[i], out, &error));
        assert_error_has(&error, "low order");
    }
    primitives->dh_free(pair.secret);
}

TEST(a_process_with_keys_is_not_dumped)
{
    int status;

    if (fork() == 0) {
        host_key_forbid_dumps();
        _exit(prctl(PR_GET_DUMPABLE, 0, 0, 0, 0));
    }
    assert_true(wait(&status) > 0);
    assert_int_equal(status, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRATCH_TEST(the_key_is_made_once_and_kept_private),
        SCRATCH_TEST(a_damaged_key_is_neither_used_nor_replaced),
        SCRATCH_TEST(a_key_that_cannot_be_saved_is_not_used),
        SCRATCH_TEST(the_file_is_known_for_a_private_key_when_pasted),
        SCRATCH_TEST(points_that_give_no_secret_are_not_keys),
        SCRATCH_TEST(a_process_with_keys_is_not_dumped),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
