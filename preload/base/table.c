#include "preload/base/table.h"

#include "preload/base/memory.h"

#include <sys/mman.h>

struct object *_Atomic *_Atomic table_pages[TABLE_PAGES];
static _Atomic int highest = -1;

static struct object *_Atomic *entry(int fd)
{
    return &table_pages[fd >> TABLE_PAGE_BITS][fd & ((1 << TABLE_PAGE_BITS) - 1)];
}

bool table_add(int fd, struct object *object)
{
    size_t page = (size_t)fd >> TABLE_PAGE_BITS;

    if (!table_pages[page])
        table_pages[page] =
            memory_map(sizeof(void *) << TABLE_PAGE_BITS, PROT_READ | PROT_WRITE, -1);
    if (!table_pages[page])
        return false;
    if (object->descriptors++ == 0)
        object->fd = fd;
    if (fd > highest)
        highest = fd;
    *entry(fd) = object;
    return true;
}

void table_remove(int fd)
{
    struct object *object = atomic_exchange(entry(fd), NULL);

    if (--object->descriptors == 0) {
        object->fd = -1;
    } else if (object->fd == fd) {
        int other = table_next(0);

        while (table_get(other) != object)
            other = table_next(other + 1);
        object->fd = other;
    }
}

int table_next(int fd)
{
    for (; fd >= 0 && fd <= highest; fd++)
        if (table_get(fd))
            return fd;
    return -1;
}
