/*
 * Slots of shared state (ipc/shared.h). Only the process that made an arena hands out its slots,
 * and it never reuses one that another process may hold, so there is no shared allocator to
 * corrupt. The memory goes when the last process lets go of the arena. All under the process lock.
 */
#pragma once

#include "ipc/shared.h"
#include "preload/base/list.h"
#include "preload/base/table.h"

enum store_area {
    STORE_OWN_PREFIX,
    STORE_OWN_SUFFIX,
    STORE_PEER_OPTIONS,
    STORE_UNSENT,
    STORE_QUEUE,
    STORE_AREA_COUNT
};

enum {
    STORE_AREA_SIZE = 128 * 1024,
};

struct arena {
    struct object file;
    struct link link;
    struct shared_arena *memory;
    uint64_t inode;
    unsigned held;       /* slots that this process uses */
    unsigned free_count; /* 0 for good in an arena that is not ours */
    uint16_t free[SHARED_SLOTS];
};

/* A zeroed slot, or NULL. */
struct shared_socket *arena_take(struct arena **arena);

/* A slot in the arena that another process has passed as `fd`, which stays the caller's; or NULL.
 */
struct shared_socket *arena_adopt(int fd, size_t slot, struct arena **arena);

static inline size_t arena_slot(const struct arena *arena, const struct shared_socket *slot)
{
    return (size_t)(slot - arena->memory->slots);
}

/* Where one of a slot's areas (store.h) begins in the file. */
size_t arena_offset(const struct arena *arena, const struct shared_socket *slot,
                    enum store_area area);

void arena_give(struct arena *arena, const struct shared_socket *slot, bool reusable);

/* In the child of fork: the arenas are the parent's. */
void arenas_disown(void);
