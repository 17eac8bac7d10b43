/*
 * Slots of shared state (ipc/shared.h). Only the process that made an arena hands out its slots,
 * and it never reuses one that another process may hold, so there is no shared allocator to
 * corrupt. The memory goes when the last process lets go of the arena. All under the process lock.
 *
 * Whoever shares one slot can write to the whole arena. So an arena that has been *exposed*, by
 * fork or exec, gets no new sockets, and accepted ones are kept apart from their listeners.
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
    STORE_RECORD,
    STORE_AREA_COUNT
};

enum {
    STORE_AREA_SIZE = 128 * 1024,
};

enum arena_kind {
    ARENA_GENERAL,
    ARENA_ACCEPTED,
    ARENA_SINGLE, /* one slot, for a socket that is passed (move.h) */
};

struct arena {
    struct object file;
    struct object mailbox; /* see move.h; a single one has none */
    struct link link;
    struct shared_arena *memory;
    uint64_t inode;
    enum arena_kind kind;
    bool exposed;
    unsigned held;       /* slots that this process uses */
    unsigned free_count; /* 0 for good in an arena that is not ours */
    uint16_t free[SHARED_SLOTS];
};

/* A zeroed slot, or NULL. */
struct shared_socket *arena_take(enum arena_kind kind, struct arena **arena);

/* A slot in another process's arena, or NULL. The descriptors stay the caller's. */
struct shared_socket *arena_adopt(int fd, int mailbox, size_t slot, struct arena **arena);

static inline size_t arena_slot(const struct arena *arena, const struct shared_socket *slot)
{
    return (size_t)(slot - arena->memory->slots);
}

static inline size_t arena_slot_count(enum arena_kind kind)
{
    return kind == ARENA_SINGLE ? 1 : SHARED_SLOTS;
}

static inline struct shared_encryption *arena_encryption(const struct arena *arena,
                                                         const struct shared_socket *slot)
{
    return shared_encryption_at(arena->memory, arena_slot_count(arena->kind),
                                arena_slot(arena, slot));
}

/* Where one of a slot's areas (store.h) begins in the file. */
size_t arena_offset(const struct arena *arena, const struct shared_socket *slot,
                    enum store_area area);

/* `slot` is NULL if it may not be used again. */
void arena_give(struct arena *arena, const struct shared_socket *slot);

/* Before fork. */
void arenas_expose(void);

/* In the child of fork: the arenas are the parent's. */
void arenas_disown(void);

/* In a child that has closed their descriptors, and will touch none of its sockets again. */
void arenas_abandon(void);
