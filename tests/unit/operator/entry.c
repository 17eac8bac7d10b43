#include "daemon/whitelist/entry.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

enum {
    START = 1800000000,
    MINUTE = 60,
    HOUR = 60 * MINUTE,
    DAY = 24 * HOUR,
};

static void learn(struct entry *entry, enum hint state, uint32_t now)
{
    const struct config config = config_defaults();

    entry_learn(entry, &config, state, 0, now);
}

static uint64_t expiry(const struct entry *entry)
{
    const struct config config = config_defaults();

    return entry_expiry(entry, &config);
}

static void each_state_lives_for_its_default_time(void **state G_GNUC_UNUSED)
{
    const struct config config = config_defaults();
    const uint32_t lifetimes[] = {[HINT_UPGRADED] = DAY,
                                  [HINT_LEGACY] = 5,
                                  [HINT_BLOCKED] = MINUTE,
                                  [HINT_UNSAFE] = 30 * DAY};

    for (enum hint hint = HINT_UPGRADED; hint <= HINT_UNSAFE; hint++) {
        struct entry entry = {0};

        learn(&entry, hint, START);
        assert_true(entry_is_live(&entry, &config, START + lifetimes[hint] - 1));
        assert_false(entry_is_live(&entry, &config, START + lifetimes[hint]));
    }
}

static void legacy_doubles_on_each_repeat_up_to_an_hour(void **state G_GNUC_UNUSED)
{
    const uint32_t gaps[] = {5, 10, 20, 40, 80, 160, 320, 640, 1280, 2560, HOUR, HOUR};
    struct entry entry = {0};
    uint32_t now = START;

    for (size_t i = 0; i < G_N_ELEMENTS(gaps); now += gaps[i++]) {
        learn(&entry, HINT_LEGACY, now);
        learn(&entry, HINT_LEGACY, now); /* handshakes that overlap count once */
        assert_int_equal(expiry(&entry), now + gaps[i]);
    }
    learn(&entry, HINT_LEGACY, now + HOUR);
    assert_int_equal(expiry(&entry), now + HOUR + gaps[0]);
}

/* As every learned entry of a released whitelist has. */
static void legacy_without_a_count_lasts_its_hour(void **state G_GNUC_UNUSED)
{
    const struct entry entry = {.state = HINT_LEGACY, .confirmed = START};

    assert_int_equal(expiry(&entry), START + HOUR);
}

static void blocked_doubles_on_each_repeat_up_to_a_day(void **state G_GNUC_UNUSED)
{
    struct entry entry = {0};
    uint32_t now = START;

    for (int repeat = 0; repeat < 50; repeat++) {
        learn(&entry, HINT_BLOCKED, now);
        assert_int_equal(expiry(&entry) - now, MIN((uint64_t)MINUTE << repeat, DAY));
        now = (uint32_t)expiry(&entry);
    }
}

static void overlapping_silences_count_once(void **state G_GNUC_UNUSED)
{
    struct entry entry = {0};

    for (uint32_t second = 0; second < 10; second++)
        learn(&entry, HINT_BLOCKED, START + second);
    assert_int_equal(expiry(&entry), START + MINUTE);
}

static void an_answer_or_a_quiet_day_ends_the_doubling(void **state G_GNUC_UNUSED)
{
    struct entry entry = {0};

    learn(&entry, HINT_BLOCKED, START);
    learn(&entry, HINT_BLOCKED, START + MINUTE);

    struct entry answered = entry;

    learn(&answered, HINT_LEGACY, START + HOUR);
    learn(&answered, HINT_BLOCKED, START + 3 * HOUR);
    assert_int_equal(expiry(&answered), START + 3 * HOUR + MINUTE);
    learn(&entry, HINT_BLOCKED, START + 2 * DAY);
    assert_int_equal(expiry(&entry), START + 2 * DAY + MINUTE);
}

static void one_ordinary_answer_corrects_an_upgraded_server(void **state G_GNUC_UNUSED)
{
    struct entry entry = {0};

    learn(&entry, HINT_UPGRADED, START);
    learn(&entry, HINT_LEGACY, START + 1);
    assert_int_equal(entry.state, HINT_LEGACY);
    assert_int_equal(entry.since, START + 1);
}

static void only_three_silences_in_a_row_correct_it(void **state G_GNUC_UNUSED)
{
    struct entry entry = {0};

    for (int round = 0; round < 3; round++) {
        learn(&entry, HINT_UPGRADED, START);
        learn(&entry, HINT_BLOCKED, START);
        learn(&entry, HINT_BLOCKED, START);
        assert_int_equal(entry.state, HINT_UPGRADED);
    }
    learn(&entry, HINT_BLOCKED, START);
    assert_int_equal(entry.state, HINT_BLOCKED);
    assert_int_equal(expiry(&entry), START + MINUTE);
}

static void use_renews_an_entry_but_not_its_age(void **state G_GNUC_UNUSED)
{
    struct entry entry = {0};

    learn(&entry, HINT_UPGRADED, START);
    learn(&entry, HINT_UPGRADED, START + HOUR);
    assert_int_equal(entry.since, START);
    assert_int_equal(expiry(&entry), START + HOUR + DAY);
}

static void pins_and_unsafe_servers_stay(void **state G_GNUC_UNUSED)
{
    struct entry pin = {0};
    struct entry unsafe = {0};

    entry_assign(&pin, HINT_UPGRADED, true, START);
    learn(&unsafe, HINT_UNSAFE, START);
    for (int i = 0; i < 12; i++) {
        learn(&pin, HINT_UPGRADED + i / 3, START + 999 * DAY);
        learn(&unsafe, HINT_UPGRADED + i / 4, START + DAY);
        assert_int_equal(pin.state, HINT_UPGRADED);
        assert_int_equal(unsafe.state, HINT_UNSAFE);
    }
    assert_int_equal(expiry(&pin), UINT64_MAX);
    learn(&unsafe, HINT_UPGRADED, START + 30 * DAY);
    assert_int_equal(unsafe.state, HINT_UPGRADED);
}

static void twice_the_rtt_covers_a_path_that_has_slowed(void **state G_GNUC_UNUSED)
{
    const struct config config = config_defaults();
    struct entry entry = {0};

    entry_learn(&entry, &config, HINT_UPGRADED, 1000, START);
    entry_learn(&entry, &config, HINT_UPGRADED, 0, START);
    assert_int_equal(entry.rtt_us, 1000);
    entry_learn(&entry, &config, HINT_UPGRADED, 300000, START);
    assert_in_range(entry.rtt_us, 150000, 300000);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_state_lives_for_its_default_time),
        cmocka_unit_test(legacy_doubles_on_each_repeat_up_to_an_hour),
        cmocka_unit_test(legacy_without_a_count_lasts_its_hour),
        cmocka_unit_test(blocked_doubles_on_each_repeat_up_to_a_day),
        cmocka_unit_test(overlapping_silences_count_once),
        cmocka_unit_test(an_answer_or_a_quiet_day_ends_the_doubling),
        cmocka_unit_test(one_ordinary_answer_corrects_an_upgraded_server),
        cmocka_unit_test(only_three_silences_in_a_row_correct_it),
        cmocka_unit_test(use_renews_an_entry_but_not_its_age),
        cmocka_unit_test(pins_and_unsafe_servers_stay),
        cmocka_unit_test(twice_the_rtt_covers_a_path_that_has_slowed),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
