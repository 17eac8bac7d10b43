#include "preload/base/memory.h"

#include "preload/base/inlining.h"
#include "preload/base/real.h"

#include <sys/mman.h>

enum {
    POOL_GROWTH = 64 * 1024,
    SCRATCH_KEPT_SIZE = 256 * 1024, /* buffers of this size are kept between calls */
    SCRATCH_KEPT_COUNT = 8,         /* for threads, and for calls that need more than one */
};

struct pool_link {
    struct pool_link *next;
};

struct scratch {
    _Alignas(max_align_t) size_t size;
};

static struct scratch *_Atomic kept_scratch[SCRATCH_KEPT_COUNT];

void *memory_map(size_t size, int protection, int fd)
{
    int flags = fd < 0 ? MAP_PRIVATE | MAP_ANONYMOUS : MAP_SHARED;
    long address = kernel(mmap, NULL, size, protection, flags, fd, 0);

    return address < 0 ? NULL : (void *)address; // NOLINT(performance-no-int-to-ptr)
}

void *memory_map_secret(size_t size)
{
    void *memory = memory_map(size, PROT_READ | PROT_WRITE, -1);

    if (!memory || kernel(madvise, memory, size, MADV_DONTDUMP) == 0)
        return memory;
    memory_unmap(memory, size);
    return NULL;
}

void memory_unmap(void *memory, size_t size)
{
    kernel(munmap, memory, size);
}

static size_t link_offset(const struct pool *pool)
{
    return pool->item_size - (pool->reuses_tail ? sizeof(struct pool_link) : 0);
}

void *pool_take(struct pool *pool)
{
    struct pool_link *link = pool->free;
    size_t size = link_offset(pool) + sizeof *link;

    if (link) {
        pool->free = link->next;
        return (char *)link - link_offset(pool);
    }
    if (pool->unused_size < size) {
        pool->unused = pool->secret ? memory_map_secret(POOL_GROWTH)
                                    : memory_map(POOL_GROWTH, PROT_READ | PROT_WRITE, -1);
        pool->unused_size = pool->unused ? POOL_GROWTH : 0;
    }
    if (!pool->unused)
        return NULL;
    pool->unused += size;
    pool->unused_size -= size;
    return pool->unused - size;
}

void pool_give(struct pool *pool, void *item)
{
    struct pool_link *link = (struct pool_link *)((char *)item + link_offset(pool));

    link->next = pool->free;
    pool->free = link;
}

APART void *scratch_take(size_t size)
{
    struct scratch *scratch = NULL;

    size += sizeof *scratch;
    if (size <= SCRATCH_KEPT_SIZE) {
        size = SCRATCH_KEPT_SIZE;
        for (int i = 0; !scratch && i < SCRATCH_KEPT_COUNT; i++)
            scratch = kept_scratch[i] ? atomic_exchange(&kept_scratch[i], NULL) : NULL;
    }
    if (!scratch)
        scratch = memory_map(size, PROT_READ | PROT_WRITE, -1);
    if (!scratch)
        return NULL;
    scratch->size = size;
    return scratch + 1;
}

APART void scratch_give(void *memory)
{
    struct scratch *scratch = memory ? (struct scratch *)memory - 1 : NULL;

    for (int i = 0; scratch && scratch->size == SCRATCH_KEPT_SIZE && i < SCRATCH_KEPT_COUNT; i++)
        if (!kept_scratch[i])
            scratch = atomic_exchange(&kept_scratch[i], scratch);
    if (scratch)
        memory_unmap(scratch, scratch->size);
}
