/*
 * Entries in numbered slots, found by server.
 *
 * An entry never changes its slot, so the file can be updated in place and a walk can pause at any
 * point. The index is a linear hash table, which grows by one bucket at a time: a GHashTable of a
 * million entries would stop every handshake while it was rebuilt.
 */
#pragma once

#include "daemon/whitelist/entry.h"

enum {
    PAGE_SLOTS = 64
}; /* the unit of growth and of saving */

struct slot {
    struct entry entry;
    uint32_t next; /* in its bucket, or among free slots. Links count from 1, and 0 ends a list */
};

struct table {
    struct slot *slots;
    uint32_t *buckets; /* as many as there are slots */
    bool *dirty;       /* for each page: it has changed since it was saved */
    uint32_t pages;
    uint32_t allocated_pages;
    uint32_t count; /* of entries */
    uint32_t first_free;
    uint64_t secret[4]; /* users choose the keys, so they must not be able to aim at one bucket */
};

void table_init(struct table *table);
void table_clear(struct table *table);

static inline uint32_t table_slots(const struct table *table)
{
    return table->pages * PAGE_SLOTS;
}

static inline struct entry *table_at(const struct table *table, uint32_t slot)
{
    return &table->slots[slot].entry;
}

struct entry *table_find(const struct table *table, const struct endpoint *server);

/* Adds a copy of an entry for a new server. NULL without memory. Earlier pointers become stale. */
struct entry *table_add(struct table *table, const struct entry *entry);
void table_remove(struct table *table, struct entry *entry);

/* Notes that an entry has changed. */
void table_touch(struct table *table, const struct entry *entry);

/* Adds a page as it was saved. Of two entries for one server it keeps the pin, or else the later.
 */
bool table_restore_page(struct table *table, const struct entry entries[PAGE_SLOTS]);
