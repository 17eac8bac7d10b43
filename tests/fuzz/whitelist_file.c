/* The whitelist's file: whatever is salvaged can be found, and is saved as a sound file. */
#include "daemon/whitelist/file.h"
#include "proto/bytes.h"
#include "tests/fuzz/fuzzer.h"

#include <sys/mman.h>
#include <unistd.h>

enum {
    RECORD = 64
};

/* A fuzzer cannot guess checksums, so those that begin with an odd octet are put right. */
static void seal(uint8_t *record)
{
    uint32_t sum = 0x811C9DC5;

    for (int i = 0; i < RECORD - 4; i++)
        sum = (sum ^ record[i]) * 0x01000193;
    if (record[RECORD - 4] & 1)
        store32(record + RECORD - 4, sum);
}

static void check_and_save(const struct table *table, int fd)
{
    uint32_t count = 0;

    for (uint32_t slot = 0; slot < table_slots(table); slot++) {
        const struct entry *entry = table_at(table, slot);

        count += entry->state != HINT_NONE;
        g_assert(entry->state == HINT_NONE || table_find(table, &entry->server) == entry);
    }
    g_assert(count == table->count);
    for (uint32_t page = 0; page < table->pages; page++)
        g_assert(file_write_page(fd, page, &table->slots[page * PAGE_SLOTS]) == 0);
    g_assert(file_commit(fd, table->pages) == 0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree uint8_t *contents = g_memdup2(data, size);
    g_autofree char *problem = NULL;
    int fd = memfd_create("whitelist", 0);
    struct table salvaged;
    struct table reread;

    for (size_t at = 0; at + RECORD <= size; at += RECORD)
        seal(contents + at);
    g_assert(write(fd, contents, size) == (ssize_t)size);
    table_init(&salvaged);
    table_init(&reread);
    g_assert(file_load(fd, &salvaged, &problem) != FILE_UNREADABLE);
    check_and_save(&salvaged, fd);
    g_assert(file_load(fd, &reread, &problem) == FILE_SOUND && reread.count == salvaged.count);
    table_clear(&salvaged);
    table_clear(&reread);
    close(fd);
    return 0;
}
