#include "preload/state/arena.h"

#include "preload/base/limit.h"
#include "preload/base/lock.h"
#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/state/descriptor.h"

#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/un.h>

enum {
    /* Part-filled ones that are set aside. Each costs two descriptors and slows fork. */
    EXPOSED_MAX = 16,
};

static struct pool pool = {.item_size = sizeof(struct arena)};
static struct link arenas = {&arenas, &arenas};
static struct link singles = {&singles, &singles};

static struct arena *arena_at(struct link *link)
{
    return container_of(link, struct arena, link);
}

static size_t mapped_size(enum arena_kind kind)
{
    return shared_arena_size(arena_slot_count(kind));
}

static void drop(struct arena *arena)
{
    list_remove(&arena->link);
    if (arena->memory)
        memory_unmap(arena->memory, mapped_size(arena->kind));
    private_close(&arena->file);
    private_close(&arena->mailbox);
    pool_give(&pool, arena);
}

static struct arena *map(int fd, enum arena_kind kind)
{
    struct arena *arena = pool_take(&pool);

    if (!arena)
        return NULL;
    *arena = (struct arena){.inode = file_inode(fd), .kind = kind};

    int copy = private_duplicate(fd);
    if (private_open(&arena->file, OBJECT_PRIVATE, kind == ARENA_SINGLE ? limit_spare(copy) : copy))
        arena->memory = memory_map(mapped_size(kind), PROT_READ | PROT_WRITE, fd);
    if (!arena->memory) {
        drop(arena);
        return NULL;
    }
    list_append(kind == ARENA_SINGLE ? &singles : &arenas, &arena->link);
    return arena;
}

/* Connected to itself, so that it takes one descriptor and nobody else can send to it. */
static int make_mailbox(void)
{
    int fd = (int)kernel(socket, AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    struct sockaddr_un name = {.sun_family = AF_UNIX};
    socklen_t size = sizeof name;

    if (kernel(bind, fd, &name, sizeof name.sun_family) == 0 &&
        kernel(getsockname, fd, &name, &size) == 0 && kernel(connect, fd, &name, size) == 0)
        return private_raise(fd);
    kernel(close, fd);
    return -1;
}

static struct arena *create(enum arena_kind kind)
{
    size_t size = mapped_size(kind);
    int fd = (int)kernel(memfd_create, SHARED_NAME, MFD_CLOEXEC | MFD_ALLOW_SEALING);
    bool made = file_may_reach(size) && kernel(ftruncate, fd, size) == 0 &&
                kernel(fcntl, fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_SEAL) == 0;
    struct arena *arena = made ? map(fd, kind) : NULL;

    kernel(close, fd);
    if (!arena)
        return NULL;
    arena->memory->head = (struct shared_head){SHARED_MAGIC, arena_slot_count(kind)};
    shared_lock_init(&arena->memory->mailbox_lock);
    for (unsigned relay = 0; relay < SHARED_RELAYS; relay++)
        shared_lock_init(&arena->memory->relays[relay].held);
    for (size_t slot = arena_slot_count(kind); slot-- > 0;)
        arena->free[arena->free_count++] = (uint16_t)slot;
    if (kind != ARENA_SINGLE)
        private_open(&arena->mailbox, OBJECT_PRIVATE, make_mailbox());
    return arena;
}

static struct arena *find_or_map(int fd)
{
    struct shared_head head = {0};
    struct stat file;

    kernel(pread64, fd, &head, sizeof head, 0);

    enum arena_kind kind = head.slot_count == 1 ? ARENA_SINGLE : ARENA_GENERAL;
    if (head.magic != SHARED_MAGIC || kernel(fstat, fd, &file) < 0 ||
        (size_t)file.st_size < mapped_size(kind))
        return NULL;

    struct link *list = kind == ARENA_SINGLE ? &singles : &arenas;
    for (struct link *link = list->next; link != list; link = link->next)
        if (arena_at(link)->inode == file.st_ino)
            return arena_at(link);
    return map(fd, kind);
}

struct shared_socket *arena_adopt(int fd, int mailbox, size_t slot, struct arena **out)
{
    struct arena *arena = find_or_map(fd);

    if (!arena)
        return NULL;
    arena->held++;
    if (slot >= arena_slot_count(arena->kind)) {
        arena_give(arena, NULL);
        return NULL;
    }
    if (mailbox >= 0 && private_fd(&arena->mailbox) < 0)
        private_open(&arena->mailbox, OBJECT_PRIVATE, private_duplicate(mailbox));
    *out = arena;
    return &arena->memory->slots[slot];
}

/* The newest with room. */
static struct arena *find_room(enum arena_kind kind, bool exposed, const struct arena *except)
{
    for (struct link *link = arenas.previous; link != &arenas; link = link->previous) {
        struct arena *arena = arena_at(link);

        if (arena->free_count > 0 && arena->kind == kind && arena->exposed == exposed &&
            arena != except)
            return arena;
    }
    return NULL;
}

static bool may_set_aside(void)
{
    unsigned count = 0;

    for (struct link *link = arenas.next; link != &arenas; link = link->next)
        count += arena_at(link)->exposed && arena_at(link)->free_count > 0;
    return count <= EXPOSED_MAX;
}

static struct arena *choose(enum arena_kind kind)
{
    if (kind == ARENA_SINGLE)
        return create(kind);

    struct arena *arena = find_room(kind, false, NULL);
    if (arena)
        return arena;

    struct arena *exposed = find_room(kind, true, NULL);
    if (!process_is_sandboxed() && (!exposed || may_set_aside()))
        arena = create(kind);
    if (!arena)
        arena = exposed;
    /* A process that can make no more takes any room that it has. */
    for (struct link *link = arenas.next; !arena && link != &arenas; link = link->next)
        if (arena_at(link)->free_count > 0)
            arena = arena_at(link);
    return arena;
}

struct shared_socket *arena_take(enum arena_kind kind, struct arena **out)
{
    struct arena *arena = choose(kind);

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
    size_t first = mapped_size(arena->kind) / STORE_AREA_SIZE + 1;

    return (first + arena_slot(arena, slot) * STORE_AREA_COUNT + area) * STORE_AREA_SIZE;
}

/* One with room is kept, or each short connection would make a new one. */
static bool is_worth_keeping(const struct arena *arena)
{
    if (arena->free_count == 0 || arena->kind == ARENA_SINGLE)
        return false;
    return process_is_sandboxed() || (!arena->exposed && !find_room(arena->kind, false, arena));
}

void arena_give(struct arena *arena, const struct shared_socket *slot)
{
    if (slot) {
        if (slot->stored && !process_is_sandboxed())
            kernel(fallocate, private_fd(&arena->file), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                   arena_offset(arena, slot, 0), STORE_AREA_COUNT * STORE_AREA_SIZE);
        arena->free[arena->free_count++] = (uint16_t)arena_slot(arena, slot);
    }
    if (--arena->held == 0 && !is_worth_keeping(arena))
        drop(arena);
}

/* The child drops an empty one before any of the program's code runs in it. */
void arenas_expose(void)
{
    for (struct link *link = arenas.next; link != &arenas; link = link->next)
        arena_at(link)->exposed |= arena_at(link)->held > 0;
}

void arenas_disown(void)
{
    for (struct link *link = arenas.next; link != &arenas;) {
        struct arena *arena = arena_at(link);

        link = link->next;
        arena->free_count = 0;
        if (arena->held == 0)
            drop(arena);
    }
}

static void abandon_all(struct link *list)
{
    for (struct link *link = list->next; link != list; link = link->next)
        memory_unmap(arena_at(link)->memory, mapped_size(arena_at(link)->kind));
    *list = (struct link){list, list};
}

void arenas_abandon(void)
{
    abandon_all(&arenas);
    abandon_all(&singles);
}
