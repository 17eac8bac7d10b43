#include "preload/arena.h"

#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/base/real.h"
#include "preload/descriptor.h"
#include "preload/store.h"

#include <string.h>
#include <sys/mman.h>

static struct pool pool = {.item_size = sizeof(struct arena)};
static struct link arenas = {&arenas, &arenas};

static void drop(struct arena *arena)
{
    list_remove(&arena->link);
    if (arena->memory)
        memory_unmap(arena->memory, sizeof *arena->memory);
    private_close(&arena->file);
    pool_give(&pool, arena);
}

static struct arena *create(void)
{
    size_t size = sizeof(struct shared_arena);
    struct arena *arena = store_may_reach(size) ? pool_take(&pool) : NULL;

    if (!arena)
        return NULL;
    *arena = (struct arena){0};

    int fd = private_raise((int)kernel(memfd_create, SHARED_NAME, MFD_CLOEXEC));
    if (private_open(&arena->file, OBJECT_PRIVATE, fd) && kernel(ftruncate, fd, size) == 0)
        arena->memory = memory_map(size, PROT_READ | PROT_WRITE, fd);
    if (!arena->memory) {
        drop(arena);
        return NULL;
    }
    arena->memory->magic = SHARED_MAGIC;
    for (unsigned slot = SHARED_SLOTS; slot-- > 0;)
        arena->free[arena->free_count++] = (uint16_t)slot;
    list_append(&arenas, &arena->link);
    return arena;
}

static struct arena *find_room(const struct arena *except)
{
    for (struct link *link = arenas.previous; link != &arenas; link = link->previous) {
        struct arena *arena = container_of(link, struct arena, link);

        if (arena->free_count > 0 && arena != except)
            return arena;
    }
    return NULL;
}

struct shared_socket *arena_take(struct arena **out)
{
    struct arena *arena = find_room(NULL);

    if (!arena && !process_is_sandboxed())
        arena = create();
    if (!arena)
        return NULL;

    struct shared_socket *slot = &arena->memory->slots[arena->free[--arena->free_count]];
    memset(slot, 0, sizeof *slot);
    shared_lock_init(&slot->receiver.lock);
    shared_lock_init(&slot->sender.lock);
    arena->held++;
    *out = arena;
    return slot;
}

void arena_give(struct arena *arena, struct shared_socket *slot, bool reusable)
{
    if (reusable) {
        slot->phase = PHASE_FREE;
        arena->free[arena->free_count++] = (uint16_t)(slot - arena->memory->slots);
    }
    /* One with room is kept, or each short connection would make a new one. */
    if (--arena->held == 0 && (arena->free_count == 0 || find_room(arena)))
        drop(arena);
}

void arenas_disown(void)
{
    for (struct link *link = arenas.next; link != &arenas;) {
        struct arena *arena = container_of(link, struct arena, link);

        link = link->next;
        arena->free_count = 0;
        if (arena->held == 0)
            drop(arena);
    }
}
