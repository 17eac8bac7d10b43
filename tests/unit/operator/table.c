#include "daemon/whitelist/table.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

enum {
    KEYS = 20000
};

static struct entry entry_for(uint32_t key)
{
    uint32_t address = key / 4;

    return (struct entry){.server = endpoint_v4(&address, (uint16_t)(1 + key % 4)),
                          .state = HINT_LEGACY,
                          .hits = key};
}

static void agrees_with_a_plain_array_as_it_grows(void **state G_GNUC_UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    static bool present[KEYS];
    uint32_t count = 0;
    struct table table;

    table_init(&table);
    for (int step = 0; step < 10 * KEYS; step++) {
        uint32_t key = (uint32_t)g_rand_int_range(random, 0, KEYS);
        struct entry entry = entry_for(key);
        struct entry *found = table_find(&table, &entry.server);

        assert_int_equal(found ? found->hits : KEYS, present[key] ? key : KEYS);
        if (found)
            table_remove(&table, found);
        else
            assert_non_null(table_add(&table, &entry));
        present[key] = !found;
        count = found ? count - 1 : count + 1;
        assert_int_equal(table.count, count);
    }
    assert_in_range(table_slots(&table), count, KEYS * 6 / 10);
    table_clear(&table);
}

static void neighbouring_servers_spread_over_the_buckets(void **state G_GNUC_UNUSED)
{
    struct table table;

    table_init(&table);
    for (uint32_t key = 0; key < KEYS; key++) {
        struct entry entry = entry_for(key);

        table_add(&table, &entry);
    }
    for (uint32_t bucket = 0; bucket < table_slots(&table); bucket++) {
        int length = 0;

        for (uint32_t link = table.buckets[bucket]; link; link = table.slots[link - 1].next)
            length++;
        assert_in_range(length, 0, 24);
    }
    table_clear(&table);
}

static void of_two_saved_twins_the_pin_or_the_later_is_kept(void **state G_GNUC_UNUSED)
{
    struct entry first[PAGE_SLOTS] = {entry_for(1), entry_for(2), entry_for(3)};
    struct entry second[PAGE_SLOTS] = {entry_for(1), entry_for(2), entry_for(3)};
    struct table table;

    first[0].pinned = true;
    second[0].confirmed = 9;
    first[1].confirmed = 9;
    second[1].pinned = true;
    second[2].confirmed = 9;
    table_init(&table);
    assert_true(table_restore_page(&table, first) && table_restore_page(&table, second));
    assert_int_equal(table.count, 3);
    assert_true(table_find(&table, &first[0].server)->pinned);
    assert_true(table_find(&table, &first[1].server)->pinned);
    assert_int_equal(table_find(&table, &first[2].server)->confirmed, 9);
    assert_true(table.dirty[0] && table.dirty[1]); /* so that the losers leave the file too */
    table_clear(&table);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(agrees_with_a_plain_array_as_it_grows),
        cmocka_unit_test(neighbouring_servers_spread_over_the_buckets),
        cmocka_unit_test(of_two_saved_twins_the_pin_or_the_later_is_kept),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
