#include "daemon/whitelist/update.h"

#include <time.h>

enum {
    EVICTION_SLOTS = 32
}; /* that are compared, if one of them can go */

uint32_t whitelist_now(void)
{
    return (uint32_t)time(NULL);
}

void whitelist_publish(struct whitelist *whitelist, const struct entry *entry)
{
    uint32_t now = whitelist_now();
    uint64_t expiry = entry_expiry(entry, whitelist->config);

    if (expiry <= now)
        publisher_set(&whitelist->publisher, &entry->server, HINT_NONE, 0);
    else
        publisher_set(&whitelist->publisher, &entry->server, entry->state,
                      entry->pinned ? UINT64_MAX : expiry - now);
}

void whitelist_forget(struct whitelist *whitelist, struct entry *entry)
{
    publisher_set(&whitelist->publisher, &entry->server, HINT_NONE, 0);
    whitelist->pins -= entry->pinned;
    table_remove(&whitelist->table, entry);
    store_notice(whitelist->store);
}

/* Takes the nearest expiry in a sample. That spares unsafe servers, and upgraded ones in use. */
bool whitelist_evict(struct whitelist *whitelist)
{
    const struct table *table = &whitelist->table;
    struct entry *victim = NULL;
    uint64_t nearest = UINT64_MAX;

    if (table->count == whitelist->pins)
        return false;
    for (uint32_t seen = 0; !victim || seen < MIN(table->count, EVICTION_SLOTS);) {
        struct entry *entry = table_at(table, whitelist->eviction_slot);
        uint64_t expiry = entry_expiry(entry, whitelist->config);

        whitelist->eviction_slot = (whitelist->eviction_slot + 1) % table_slots(table);
        if (entry->state == HINT_NONE)
            continue;
        seen++;
        if (expiry < nearest) {
            victim = entry;
            nearest = expiry;
        }
    }
    whitelist_forget(whitelist, victim);
    whitelist->evictions++;
    return true;
}

static struct entry *add(struct whitelist *whitelist, const struct entry *entry)
{
    bool full = whitelist->table.count >= whitelist->config->whitelist_size;

    if (full && !whitelist_evict(whitelist) && !entry->pinned)
        return NULL;
    return table_add(&whitelist->table, entry);
}

bool whitelist_put(struct whitelist *whitelist, struct entry *entry, const struct entry *changed)
{
    if (entry) {
        whitelist->pins -= entry->pinned;
        *entry = *changed;
        table_touch(&whitelist->table, entry);
    } else if (!add(whitelist, changed)) {
        return false;
    }
    whitelist->pins += changed->pinned;
    whitelist_publish(whitelist, changed);
    store_notice(whitelist->store);
    return true;
}
