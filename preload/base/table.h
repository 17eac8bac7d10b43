/*
 * What each descriptor is to the library. Most are nothing, and finding that out takes two loads
 * and no lock. Changes are made under the process lock.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum object_kind {
    OBJECT_NONE,
    OBJECT_SOCKET,
    OBJECT_EPOLL,
    OBJECT_PRIVATE,   /* the library's own descriptor, which the program cannot close */
    OBJECT_COMPANION, /* likewise, and it stands in for a socket in epoll sets */
};

/* Begins whatever a descriptor leads to. */
struct object {
    _Atomic uint8_t kind;
    _Atomic bool intercepted; /* a socket whose I/O and readiness are not the kernel's alone */
    _Atomic int fd;           /* one of its descriptors */
    unsigned descriptors;
};

enum {
    TABLE_PAGE_BITS = 16,
    TABLE_PAGES = 1 << (31 - TABLE_PAGE_BITS),
};

extern struct object *_Atomic *_Atomic table_pages[TABLE_PAGES];

static inline struct object *table_get(int fd)
{
    struct object *_Atomic *page = fd < 0 ? NULL : table_pages[fd >> TABLE_PAGE_BITS];

    return page ? page[fd & ((1 << TABLE_PAGE_BITS) - 1)] : NULL;
}

static inline enum object_kind table_kind(int fd)
{
    const struct object *object = table_get(fd);

    return object ? (enum object_kind)object->kind : OBJECT_NONE;
}

static inline bool table_intercepts(int fd)
{
    const struct object *object = table_get(fd);

    return object && object->intercepted;
}

/* The entry must be empty. False if there is no memory for it. */
bool table_add(int fd, struct object *object);
void table_remove(int fd);

/* The first descriptor from `fd` on that has an entry, or -1. */
int table_next(int fd);
