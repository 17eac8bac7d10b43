/* Who gets a key agreement, and what fits the answer. */
#include "proto/server/keyed.h"

#include "proto/server/admission.h"
#include "proto/server/half_open.h"
#include "tests/unit/codec/octets.h"
#include "tests/unit/server/listener.h"

static const struct load idle = {.backlog = 8, .can_keep_state = true};

static unsigned admit_all(struct pressure *pressure, const struct load *load,
                          struct allowance *proven, uint64_t now)
{
    unsigned count = 0;

    while (pressure_admit_key(pressure, load, proven, now) == ADMIT_WITH_STATE &&
           allowance_take(proven ? proven : &pressure->unproven, KEY_RATE_PROVEN, now))
        count++;
    return count;
}

TEST(only_agreements_that_do_not_end_well_use_up_an_allowance)
{
    struct pressure pressure = {0};

    assert_int_equal(admit_all(&pressure, &idle, NULL, 1000), 64);
    assert_int_equal(pressure_admit_key(&pressure, &idle, NULL, 1000), ADMIT_WITH_COOKIE);
    for (int i = 0; i < 1000; i++) {
        allowance_give_back(&pressure.unproven, KEY_PERIOD_MS);
        pressure_answered(&pressure);
        assert_int_equal(admit_all(&pressure, &idle, NULL, 1000), 1);
    }
    assert_int_equal(admit_all(&pressure, &idle, NULL, 1200), 10);
}

TEST(a_token_passes_in_a_flood_but_only_within_its_own_allowance)
{
    struct pressure pressure = {.flooded_until = 5000};
    struct load crowded = {.backlog = 8, .crowded = true};
    struct allowance greedy = {0};
    struct allowance honest = {0};

    assert_int_equal(admit_all(&pressure, &idle, NULL, 0), 0);
    assert_int_equal(admit_all(&pressure, &idle, &greedy, 0), 512);
    assert_int_equal(pressure_admit_key(&pressure, &idle, &greedy, 0), ADMIT_NOTHING);
    assert_int_equal(admit_all(&pressure, &crowded, &greedy, 1000), 0);
    assert_int_equal(admit_all(&pressure, &crowded, &honest, 1000), 8);
}

TEST(a_full_queue_gives_a_retry_and_then_silence)
{
    const struct load full = {.backlog = 8, .queued = 9, .can_keep_state = true};
    struct pressure pressure = {0};

    assert_int_equal(pressure_admit_key(&pressure, &full, NULL, 0), ADMIT_WITH_COOKIE);
    assert_int_equal(pressure_admit_key(&pressure, &full, &(struct allowance){0}, 0),
                     ADMIT_NOTHING);
}

TEST(a_trickle_of_message_3_does_not_put_off_the_deadline)
{
    struct half_open half_open;

    half_open_start(&half_open, false, 0, 0);
    for (uint64_t now = 0; now < 32000; now += 1000) {
        half_open_await_key(&half_open, now);
        assert_int_equal(half_open_tick(&half_open, false, now), HALF_OPEN_WAIT);
    }
    assert_int_equal(half_open_tick(&half_open, false, 32000), HALF_OPEN_FORGET);
}

TEST(the_kem_needs_room_on_the_path_and_in_the_window)
{
    struct responder responder = sample_responder();
    struct segment segment = sample_syn((struct bytes){0});
    struct syn_u syn = {.segment = &segment};

    assert_true(keyed_answer_fits(&responder, &syn, true));
    responder.path_mss = 1220; /* IPv6's least */
    assert_false(keyed_answer_fits(&responder, &syn, true));
    assert_true(keyed_answer_fits(&responder, &syn, false));
    segment.window = 140;
    assert_false(keyed_answer_fits(&responder, &syn, false));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_agreements_that_do_not_end_well_use_up_an_allowance),
        cmocka_unit_test(a_token_passes_in_a_flood_but_only_within_its_own_allowance),
        cmocka_unit_test(a_full_queue_gives_a_retry_and_then_silence),
        cmocka_unit_test(a_trickle_of_message_3_does_not_put_off_the_deadline),
        cmocka_unit_test(the_kem_needs_room_on_the_path_and_in_the_window),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
