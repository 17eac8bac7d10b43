/* Memory without malloc, which may be the very thing that is calling us. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* Zeroed pages, or NULL. With a descriptor, a shared mapping of it. */
void *memory_map(size_t size, int protection, int fd);
void *memory_map_secret(size_t size); /* which core dumps leave out */
void memory_unmap(void *memory, size_t size);

/*
 * Items of one size, used under the process lock. Their memory is never unmapped, cleared or given
 * another type, so a stale pointer may still be read.
 */
struct pool {
    size_t item_size;
    bool secret;      /* see memory_map_secret */
    bool reuses_tail; /* no stale pointer reaches an item's last word, so it can link free ones */
    struct pool_link *free;
    char *unused;
    size_t unused_size;
};

void *pool_take(struct pool *pool);
void pool_give(struct pool *pool, void *item);

/* A buffer for the length of one call. The program's stack may be too small for it. */
void *scratch_take(size_t size);
void scratch_give(void *scratch); /* may be NULL */
