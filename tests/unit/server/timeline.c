/* A half-open connection and a listener under pressure, through time. */
#include "proto/server/admission.h"
#include "proto/server/half_open.h"
#include "tests/unit/codec/octets.h"

/* Ticks each millisecond from `*now` on, up to the first that does more than wait. */
static enum half_open_action next_action(struct half_open *half_open, bool flood, uint64_t *now)
{
    enum half_open_action action = HALF_OPEN_WAIT;

    while (action == HALF_OPEN_WAIT && *now < 100000)
        action = half_open_tick(half_open, flood, ++*now);
    return action;
}

TEST(silence_gets_four_retransmissions_and_is_then_forgotten)
{
    static const uint64_t times[] = {750, 2250, 5250, 11250};
    struct half_open half_open;
    uint64_t now = 0;

    assert_int_equal(half_open_start(&half_open, false, 0, now), HALF_OPEN_WAIT);
    for (size_t i = 0; i < COUNT(times); i++) {
        assert_int_equal(next_action(&half_open, false, &now), HALF_OPEN_RETRANSMIT);
        assert_int_equal(now, times[i]);
    }
    assert_int_equal(half_open_repeated(&half_open, false), HALF_OPEN_RETRANSMIT);
    assert_int_equal(next_action(&half_open, false, &now), HALF_OPEN_FORGET);
    assert_int_equal(now, 23250);
}

TEST(nothing_is_retransmitted_in_a_flood)
{
    struct half_open half_open;
    uint64_t now = 0;

    half_open_start(&half_open, false, 0, now);
    assert_int_equal(half_open_repeated(&half_open, true), HALF_OPEN_WAIT);
    assert_int_equal(next_action(&half_open, true, &now), HALF_OPEN_FORGET);
    assert_int_equal(now, 750);
}

TEST(a_deferred_accept_waits_for_data_or_its_time)
{
    struct half_open half_open;
    uint64_t now = 10;

    half_open_start(&half_open, false, 3000, 0);
    assert_int_equal(half_open_progress(&half_open, now), HALF_OPEN_WAIT);

    struct half_open with_data = half_open;
    assert_int_equal(half_open_progress(&with_data, 20), HALF_OPEN_DELIVER);
    assert_int_equal(next_action(&half_open, false, &now), HALF_OPEN_DELIVER);
    assert_int_equal(now, 3010);
    assert_int_equal(half_open_delivered(&half_open, now), HALF_OPEN_FORGET);
}

TEST(fast_open_delivers_at_once_and_still_retransmits)
{
    struct half_open half_open;
    uint64_t now = 0;

    assert_int_equal(half_open_start(&half_open, true, 0, now), HALF_OPEN_DELIVER);
    assert_int_equal(half_open_delivered(&half_open, now), HALF_OPEN_WAIT);
    assert_int_equal(next_action(&half_open, false, &now), HALF_OPEN_RETRANSMIT);
    assert_int_equal(half_open_progress(&half_open, now), HALF_OPEN_FORGET);
}

TEST(only_cookies_that_nobody_echoes_make_a_flood)
{
    struct pressure pressure = {0};
    const struct load idle = {.backlog = 8, .can_keep_state = true};
    const struct load busy = {.backlog = 8, .half_open = 9, .can_keep_state = true};
    const struct load full = {.backlog = 8, .queued = 9, .can_keep_state = true};

    assert_int_equal(pressure_admit(&pressure, &full, 0), ADMIT_WITH_COOKIE);
    for (int i = 0; i < 1000; i++) {
        assert_int_equal(pressure_admit(&pressure, &busy, 0), ADMIT_WITH_EITHER);
        pressure_answered(&pressure);
    }
    assert_int_equal(pressure_admit(&pressure, &idle, 0), ADMIT_WITH_STATE);

    for (int i = 0; i <= FLOOD_UNANSWERED; i++)
        pressure_admit(&pressure, &busy, 0);
    assert_true(pressure_is_flood(&pressure, FLOOD_WINDOW_MS - 1));
    assert_false(pressure_is_flood(&pressure, FLOOD_WINDOW_MS));
    assert_int_equal(pressure_admit(&pressure, &idle, 1), ADMIT_WITH_COOKIE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(silence_gets_four_retransmissions_and_is_then_forgotten),
        cmocka_unit_test(nothing_is_retransmitted_in_a_flood),
        cmocka_unit_test(a_deferred_accept_waits_for_data_or_its_time),
        cmocka_unit_test(fast_open_delivers_at_once_and_still_retransmits),
        cmocka_unit_test(only_cookies_that_nobody_echoes_make_a_flood),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
