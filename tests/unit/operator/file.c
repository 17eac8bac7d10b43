#include "daemon/whitelist/file.h"

#include <sys/mman.h>
#include <unistd.h>

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

enum {
    RECORD = 64,
    PAGE = 4096,
    KEPT_SIZE = 3 * PAGE,
    KEPT_ENTRIES = 5,
};

static int copy_of_kept_file(void)
{
    g_autofree char *contents = NULL;
    int fd = memfd_create("whitelist", 0);

    assert_true(g_file_get_contents(KEPT_FILE, &contents, NULL, NULL));
    assert_int_equal(write(fd, contents, KEPT_SIZE), KEPT_SIZE);
    return fd;
}

/* Returns how many entries it yields. */
static uint32_t assert_loads_as(int fd, enum file_condition condition)
{
    g_autofree char *problem = NULL;
    struct table table;

    table_init(&table);
    assert_int_equal(file_load(fd, &table, &problem), condition);
    assert_int_equal(problem == NULL, condition == FILE_SOUND);

    uint32_t count = table.count;

    table_clear(&table);
    return count;
}

static void version_1_is_read_and_written_to_the_octet(void **state G_GNUC_UNUSED)
{
    const struct endpoint server = endpoint_v4((uint8_t[]){192, 0, 2, 5}, 8080);
    int kept = copy_of_kept_file();
    int copy = memfd_create("copy", 0);
    uint8_t contents[2][KEPT_SIZE];
    struct table table;
    char *problem;

    table_init(&table);
    assert_int_equal(file_load(kept, &table, &problem), FILE_SOUND);
    assert_int_equal(table.count, KEPT_ENTRIES);

    const struct entry *entry = table_find(&table, &server);

    assert_ptr_equal(entry, table_at(&table, 70));
    assert_true(entry->state == HINT_BLOCKED && !entry->pinned && entry->strikes == 3);
    assert_true(entry->rtt_us == 40000 && entry->hits == 7);
    assert_true(entry->since == 1700000000 && entry->confirmed == 1700000420);

    for (uint32_t page = 0; page < table.pages; page++)
        assert_int_equal(file_write_page(copy, page, &table.slots[page * PAGE_SLOTS]), 0);
    assert_int_equal(file_commit(copy, table.pages), 0);
    assert_int_equal(pread(kept, contents[0], KEPT_SIZE, 0), KEPT_SIZE);
    assert_int_equal(pread(copy, contents[1], KEPT_SIZE, 0), KEPT_SIZE);
    assert_memory_equal(contents[0], contents[1], KEPT_SIZE);
    table_clear(&table);
    close(kept);
    close(copy);
}

static void any_changed_octet_is_noticed_and_costs_one_entry_at_most(void **state G_GNUC_UNUSED)
{
    int fd = copy_of_kept_file();

    for (off_t at = 0; at < KEPT_SIZE; at = at == RECORD - 1 ? PAGE : at + 1) {
        uint8_t octet;

        assert_int_equal(pread(fd, &octet, 1, at), 1);
        assert_int_equal(pwrite(fd, &(uint8_t){octet ^ 1 << at % 7}, 1, at), 1);
        assert_in_range(assert_loads_as(fd, FILE_DAMAGED), KEPT_ENTRIES - 1, KEPT_ENTRIES);
        assert_int_equal(pwrite(fd, &octet, 1, at), 1);
    }
    close(fd);
}

static void any_truncation_and_a_wiped_page_are_noticed(void **state G_GNUC_UNUSED)
{
    int fd = copy_of_kept_file();

    assert_int_equal(pwrite(fd, (uint8_t[PAGE]){0}, PAGE, 2 * PAGE), PAGE);
    assert_int_equal(assert_loads_as(fd, FILE_DAMAGED), KEPT_ENTRIES - 1);
    close(fd);
    fd = copy_of_kept_file();
    for (off_t size = KEPT_SIZE - 1; size >= 0; size--) {
        assert_int_equal(ftruncate(fd, size), 0);
        assert_loads_as(fd, FILE_DAMAGED);
    }
    close(fd);
}

static void growth_that_was_never_committed_is_ignored(void **state G_GNUC_UNUSED)
{
    int fd = copy_of_kept_file();

    assert_int_equal(pwrite(fd, "half a page", 11, KEPT_SIZE), 11);
    assert_int_equal(assert_loads_as(fd, FILE_SOUND), KEPT_ENTRIES);
    close(fd);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(version_1_is_read_and_written_to_the_octet),
        cmocka_unit_test(any_changed_octet_is_noticed_and_costs_one_entry_at_most),
        cmocka_unit_test(any_truncation_and_a_wiped_page_are_noticed),
        cmocka_unit_test(growth_that_was_never_committed_is_ignored),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
