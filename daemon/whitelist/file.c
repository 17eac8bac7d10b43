#include "daemon/whitelist/file.h"

#include "proto/bytes.h"

#include <errno.h>
#include <unistd.h>

static const uint8_t magic[16] = "inspace-servers\n";

enum {
    FORMAT_VERSION = 1,
    RECORD_SIZE = 64,
    FILE_PAGE_SIZE = PAGE_SLOTS * RECORD_SIZE,
    PAGES_MAX = 1 << 19,

    /* The header is a record too, alone on its page. */
    AT_VERSION = 16,
    AT_PAGES = 20,

    AT_PORT = 16,
    AT_STATE = 18,
    AT_PINNED = 19,
    AT_STRIKES = 20,
    AT_RTT = 24,
    AT_HITS = 28,
    AT_SINCE = 32,
    AT_CONFIRMED = 36,
    AT_CHECKSUM = 60,
};

/* FNV-1a. That of zeros is not zero, so a wiped block does not pass for free slots. */
static uint32_t checksum(const uint8_t *record)
{
    uint32_t sum = 0x811C9DC5;

    for (int i = 0; i < AT_CHECKSUM; i++)
        sum = (sum ^ record[i]) * 0x01000193;
    return sum;
}

static bool is_intact(const uint8_t *record)
{
    return load32(record + AT_CHECKSUM) == checksum(record);
}

static void encode(uint8_t *record, const struct entry *entry)
{
    memcpy(record, entry->server.address, sizeof entry->server.address);
    store16(record + AT_PORT, entry->server.port);
    record[AT_STATE] = entry->state;
    record[AT_PINNED] = entry->pinned;
    record[AT_STRIKES] = entry->strikes;
    store32(record + AT_RTT, entry->rtt_us);
    store32(record + AT_HITS, entry->hits);
    store32(record + AT_SINCE, entry->since);
    store32(record + AT_CONFIRMED, entry->confirmed);
    store32(record + AT_CHECKSUM, checksum(record));
}

static bool decode(struct entry *entry, const uint8_t *record)
{
    if (!is_intact(record) || record[AT_STATE] > HINT_UNSAFE || record[AT_PINNED] > 1 ||
        record[AT_STRIKES] > ENTRY_STRIKES_MAX)
        return false;
    *entry = (struct entry){
        .server.port = load16(record + AT_PORT),
        .state = record[AT_STATE],
        .pinned = record[AT_PINNED],
        .strikes = record[AT_STRIKES],
        .rtt_us = load32(record + AT_RTT),
        .hits = load32(record + AT_HITS),
        .since = load32(record + AT_SINCE),
        .confirmed = load32(record + AT_CONFIRMED),
    };
    memcpy(entry->server.address, record, sizeof entry->server.address);
    return true;
}

static off_t page_offset(uint32_t page)
{
    return ((off_t)page + 1) * FILE_PAGE_SIZE;
}

struct loading {
    uint32_t pages;
    uint32_t bad_records;
    bool cut_short;
};

/* Returns 0 or an errno. */
static int load_pages(int fd, struct table *table, struct loading *loading)
{
    while (table->pages < loading->pages && !loading->cut_short) {
        uint8_t records[PAGE_SLOTS][RECORD_SIZE];
        struct entry entries[PAGE_SLOTS] = {0};
        ssize_t size = pread(fd, records, sizeof records, page_offset(table->pages));

        if (size < 0)
            return errno;
        loading->cut_short = size < FILE_PAGE_SIZE;
        for (ssize_t i = 0; i < size / RECORD_SIZE; i++)
            loading->bad_records += !decode(&entries[i], records[i]);
        if (size > 0 && !table_restore_page(table, entries))
            return ENOMEM;
    }
    return 0;
}

enum file_condition file_load(int fd, struct table *table, char **problem)
{
    uint8_t header[RECORD_SIZE] = {0};
    int error = pread(fd, header, sizeof header, 0) < 0 ? errno : 0;
    bool ours = memcmp(header, magic, sizeof magic) == 0;
    bool intact = ours && is_intact(header) && load32(header + AT_PAGES) <= PAGES_MAX;
    uint32_t version = load32(header + AT_VERSION);
    struct loading loading = {.pages = intact ? load32(header + AT_PAGES) : PAGES_MAX};

    if (intact && version != FORMAT_VERSION) {
        *problem = g_strdup_printf("it has format version %u, and this daemon reads version %d",
                                   version, FORMAT_VERSION);
        return FILE_DAMAGED;
    }
    if (!error)
        error = load_pages(fd, table, &loading);
    if (error) {
        *problem = g_strdup(g_strerror(error));
        return FILE_UNREADABLE;
    }
    if (!intact)
        *problem = g_strdup(ours ? "its header is damaged" : "it does not begin as a whitelist");
    else if (loading.cut_short)
        *problem = g_strdup("it is cut short");
    else if (loading.bad_records > 0)
        *problem = g_strdup_printf("%u of its records failed their check", loading.bad_records);
    else
        return FILE_SOUND;
    return FILE_DAMAGED;
}

static int write_all(int fd, const void *data, size_t size, off_t offset)
{
    for (size_t done = 0; done < size;) {
        ssize_t written = TEMP_FAILURE_RETRY(
            pwrite(fd, (const uint8_t *)data + done, size - done, offset + (off_t)done));

        if (written < 0)
            return errno;
        done += (size_t)written;
    }
    return 0;
}

int file_write_page(int fd, uint32_t page, const struct slot slots[PAGE_SLOTS])
{
    uint8_t records[PAGE_SLOTS][RECORD_SIZE] = {0};

    for (int i = 0; i < PAGE_SLOTS; i++)
        encode(records[i], &slots[i].entry);
    return write_all(fd, records, sizeof records, page_offset(page));
}

int file_commit(int fd, uint32_t pages)
{
    uint8_t header[RECORD_SIZE] = {0};

    memcpy(header, magic, sizeof magic);
    store32(header + AT_VERSION, FORMAT_VERSION);
    store32(header + AT_PAGES, pages);
    store32(header + AT_CHECKSUM, checksum(header));
    if (fdatasync(fd) != 0)
        return errno;

    int error = write_all(fd, header, sizeof header, 0);

    if (error)
        return error;
    return fdatasync(fd) == 0 ? 0 : errno;
}
