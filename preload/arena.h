/*
 * Slots of shared state (shared.h). Only the process that made an arena hands out its slots, and
 * it never reuses one that another process may hold, so there is no shared allocator to corrupt.
 * The memory goes when the last process lets go of the arena. All under the process lock.
 */
#pragma once

#include "preload/base/list.h"
#include "preload/base/table.h"
#include "preload/shared.h"

struct arena {
    struct object file;
    struct link link;
    struct shared_arena *memory;
    unsigned held;       /* slots that this process uses */
    unsigned free_count; /* 0 for good in an arena that is not ours */
    uint16_t free[SHARED_SLOTS];
};

/* A zeroed slot with its locks ready, or NULL. */
struct shared_socket *arena_take(struct arena **arena);

void arena_give(struct arena *arena, struct shared_socket *slot, bool reusable);

/* In the child of fork: the arenas are the parent's. */
void arenas_disown(void);
