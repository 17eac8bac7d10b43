/* Changes to one entry, which keep the table, its file and the hints in step. */
#pragma once

#include "daemon/whitelist/publisher.h"
#include "daemon/whitelist/setback.h"
#include "daemon/whitelist/store.h"

struct whitelist {
    const struct config *config;
    struct table table;
    struct store *store;
    struct publisher publisher;
    struct editor *editor;
    struct setbacks *setbacks;
    uint32_t pins;
    uint32_t evictions;
    uint32_t eviction_slot; /* where the search for a victim goes on */
};

uint32_t whitelist_now(void);

/*
 * Stores and publishes `changed`. `entry` is the server's present entry, or NULL. False if there is
 * no room, which for a pin means no memory.
 */
bool whitelist_put(struct whitelist *whitelist, struct entry *entry, const struct entry *changed);

void whitelist_forget(struct whitelist *whitelist, struct entry *entry);
void whitelist_publish(struct whitelist *whitelist, const struct entry *entry);

/* False if only pins are left. */
bool whitelist_evict(struct whitelist *whitelist);
