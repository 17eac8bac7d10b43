/*
 * The whitelist on disk: a header page, and then the table's pages, slot for slot.
 *
 * A record has its own checksum and never spans a disk sector, so it is rewritten in place, and a
 * kill or a power cut leaves either the old one or the new. Pages count only once the header says
 * so. docs/operating.md gives the layout. Every call here blocks.
 */
#pragma once

#include "daemon/whitelist/table.h"

enum file_condition {
    FILE_SOUND,
    FILE_DAMAGED,   /* the table holds whatever could be salvaged */
    FILE_UNREADABLE /* through no fault of its own */
};

/* Fills an empty table. Unless the file is sound, `*problem` says why, and is to be freed. */
enum file_condition file_load(int fd, struct table *table, char **problem);

/* These return 0 or an errno. */
int file_write_page(int fd, uint32_t page, const struct slot slots[PAGE_SLOTS]);

/* Makes what has been written durable, and then has the header count `pages`. */
int file_commit(int fd, uint32_t pages);
