#include "daemon/whitelist/table.h"

void table_init(struct table *table)
{
    *table = (struct table){0};
    for (size_t i = 0; i < G_N_ELEMENTS(table->secret); i++)
        table->secret[i] = (uint64_t)g_random_int() << 32 | g_random_int();
}

void table_clear(struct table *table)
{
    g_free(table->slots);
    g_free(table->buckets);
    g_free(table->dirty);
    *table = (struct table){0};
}

static uint64_t mix(uint64_t value)
{
    value = (value ^ value >> 32) * 0x9E3779B97F4A7C15ULL;
    value = (value ^ value >> 29) * 0xBF58476D1CE4E5B9ULL;
    return value ^ value >> 32;
}

static uint32_t hash(const struct table *table, const struct endpoint *server)
{
    const uint64_t *secret = table->secret;
    uint64_t words[2];

    memcpy(words, server->address, sizeof words);
    return (uint32_t)mix(mix(words[0] ^ secret[0]) + mix(words[1] ^ secret[1]) +
                         mix(server->port ^ secret[2]) + secret[3]);
}

static uint32_t highest_bit(uint32_t value)
{
    return 1U << (31 - __builtin_clz(value));
}

/* A bucket that does not exist yet is served by the one that it will be split from. */
static uint32_t *bucket_for(const struct table *table, const struct endpoint *server)
{
    uint32_t half = highest_bit(table_slots(table));
    uint32_t bucket = hash(table, server) & (2 * half - 1);

    return &table->buckets[bucket < table_slots(table) ? bucket : bucket - half];
}

static void push(struct table *table, uint32_t *list, uint32_t slot)
{
    table->slots[slot].next = *list;
    *list = slot + 1;
}

static void index_slot(struct table *table, uint32_t slot)
{
    push(table, bucket_for(table, &table_at(table, slot)->server), slot);
}

static void split(struct table *table, uint32_t bucket)
{
    uint32_t link = table->buckets[bucket];

    table->buckets[bucket] = 0;
    while (link) {
        uint32_t slot = link - 1;

        link = table->slots[slot].next;
        index_slot(table, slot);
    }
}

/* Large blocks are remapped rather than copied, and cost no memory until they are used. */
static bool reserve(struct table *table, uint32_t pages)
{
    struct slot *slots = g_try_renew(struct slot, table->slots, (size_t)pages * PAGE_SLOTS);
    uint32_t *buckets = g_try_renew(uint32_t, table->buckets, (size_t)pages * PAGE_SLOTS);
    bool *dirty = g_try_renew(bool, table->dirty, pages);

    table->slots = slots ? slots : table->slots;
    table->buckets = buckets ? buckets : table->buckets;
    table->dirty = dirty ? dirty : table->dirty;
    if (!slots || !buckets || !dirty)
        return false;
    table->allocated_pages = pages;
    return true;
}

/* The new slots are empty, but not yet on the free list. */
static bool grow(struct table *table)
{
    uint32_t first = table_slots(table);

    if (table->pages == table->allocated_pages && !reserve(table, MAX(1, 2 * table->pages)))
        return false;
    memset(&table->slots[first], 0, PAGE_SLOTS * sizeof *table->slots);
    memset(&table->buckets[first], 0, PAGE_SLOTS * sizeof *table->buckets);
    table->dirty[table->pages++] = false;
    for (uint32_t bucket = first; first > 0 && bucket < table_slots(table); bucket++)
        split(table, bucket - highest_bit(bucket));
    return true;
}

static uint32_t slot_of(const struct table *table, const struct entry *entry)
{
    return (uint32_t)((const struct slot *)entry - table->slots);
}

static struct entry *fill(struct table *table, uint32_t slot, const struct entry *entry)
{
    *table_at(table, slot) = *entry;
    index_slot(table, slot);
    table->count++;
    return table_at(table, slot);
}

struct entry *table_find(const struct table *table, const struct endpoint *server)
{
    uint32_t link = table->pages ? *bucket_for(table, server) : 0;

    while (link && !endpoint_equal(&table_at(table, link - 1)->server, server))
        link = table->slots[link - 1].next;
    return link ? table_at(table, link - 1) : NULL;
}

struct entry *table_add(struct table *table, const struct entry *entry)
{
    if (!table->first_free) {
        if (!grow(table))
            return NULL;
        for (uint32_t i = 1; i <= PAGE_SLOTS; i++)
            push(table, &table->first_free, table_slots(table) - i);
    }

    uint32_t slot = table->first_free - 1;

    table->first_free = table->slots[slot].next;
    table->dirty[slot / PAGE_SLOTS] = true;
    return fill(table, slot, entry);
}

void table_remove(struct table *table, struct entry *entry)
{
    uint32_t slot = slot_of(table, entry);
    uint32_t *link = bucket_for(table, &entry->server);

    while (*link != slot + 1)
        link = &table->slots[*link - 1].next;
    *link = table->slots[slot].next;
    *entry = (struct entry){0};
    push(table, &table->first_free, slot);
    table_touch(table, entry);
    table->count--;
}

void table_touch(struct table *table, const struct entry *entry)
{
    table->dirty[slot_of(table, entry) / PAGE_SLOTS] = true;
}

static bool outranks(const struct entry *a, const struct entry *b)
{
    return a->pinned != b->pinned ? a->pinned : a->confirmed > b->confirmed;
}

/* Twins come of a kill between the saving of an entry's new page and of its old one. */
static void restore(struct table *table, uint32_t slot, const struct entry *entry)
{
    struct entry *twin = entry->state == HINT_NONE ? NULL : table_find(table, &entry->server);

    if (twin) {
        table_touch(table, table_at(table, slot));
        if (outranks(entry, twin))
            table_remove(table, twin);
        else
            entry = NULL;
    }
    if (entry && entry->state != HINT_NONE)
        fill(table, slot, entry);
    else
        push(table, &table->first_free, slot);
}

bool table_restore_page(struct table *table, const struct entry entries[PAGE_SLOTS])
{
    uint32_t first = table_slots(table);

    if (!grow(table))
        return false;
    for (uint32_t i = 0; i < PAGE_SLOTS; i++)
        restore(table, first + i, &entries[i]);
    return true;
}
