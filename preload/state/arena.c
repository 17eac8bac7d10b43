#include "preload/state/arena.h"

#include "preload/base/lock.h"
#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/state/descriptor.h"

#include <fcntl.h>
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

/* Takes `fd` over. */
static struct arena *map(int fd)
{
    struct arena *arena = pool_take(&pool);

    if (!arena) {
        kernel(close, fd);
        return NULL;
    }
    *arena = (struct arena){.inode = file_inode(fd)};
    if (private_open(&arena->file, OBJECT_PRIVATE, fd))
        arena->memory = memory_map(sizeof *arena->memory, PROT_READ | PROT_WRITE, fd);
    if (!arena->memory) {
        drop(arena);
        return NULL;
    }
    list_append(&arenas, &arena->link);
    return arena;
}

static struct arena *create(void)
{
    size_t size = sizeof(struct shared_arena);
    int fd = (int)kernel(memfd_create, SHARED_NAME, MFD_CLOEXEC);

    if (!file_may_reach(size) || kernel(ftruncate, fd, size) < 0) {
        kernel(close, fd);
        return NULL;
    }

    struct arena *arena = map(private_raise(fd));
    if (!arena)
        return NULL;
    arena->memory->magic = SHARED_MAGIC;
    for (unsigned relay = 0; relay < SHARED_RELAYS; relay++)
        shared_lock_init(&arena->memory->relays[relay].held);
    for (unsigned slot = SHARED_SLOTS; slot-- > 0;)
        arena->free[arena->free_count++] = (uint16_t)slot;
    return arena;
}

static struct arena *find_or_map(int fd)
{
    uint64_t inode = file_inode(fd);
    uint64_t magic = 0;

    for (struct link *link = arenas.next; link != &arenas; link = link->next)
        if (container_of(link, struct arena, link)->inode == inode)
            return container_of(link, struct arena, link);
    kernel(pread64, fd, &magic, sizeof magic, 0);
    return magic == SHARED_MAGIC ? map(private_duplicate(fd)) : NULL;
}

struct shared_socket *arena_adopt(int fd, size_t slot, struct arena **out)
{
    *out = slot < SHARED_SLOTS ? find_or_map(fd) : NULL;
    if (!*out)
        return NULL;
    (*out)->held++;
    return &(*out)->memory->slots[slot];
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
    arena->held++;
    *out = arena;
    return slot;
}

size_t arena_offset(const struct arena *arena, const struct shared_socket *slot,
                    enum store_area area)
{
    size_t first = sizeof(struct shared_arena) / STORE_AREA_SIZE + 1;

    return (first + arena_slot(arena, slot) * STORE_AREA_COUNT + area) * STORE_AREA_SIZE;
}

void arena_give(struct arena *arena, const struct shared_socket *slot, bool reusable)
{
    if (reusable) {
        if (slot->stored && !process_is_sandboxed())
            kernel(fallocate, private_fd(&arena->file), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                   arena_offset(arena, slot, 0), STORE_AREA_COUNT * STORE_AREA_SIZE);
        arena->free[arena->free_count++] = (uint16_t)arena_slot(arena, slot);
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
