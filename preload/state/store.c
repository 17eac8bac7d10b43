#include "preload/state/store.h"

#include "preload/base/sys.h"
#include "preload/state/descriptor.h"

#include <unistd.h>

SHARED_OWNER(stored);

bool store_write(struct sock *sock, enum store_area area, size_t offset, struct bytes from)
{
    size_t at = arena_offset(sock->arena, sock->shared, area) + offset;

    if (from.size == 0)
        return true;
    if (!file_may_reach(at + from.size))
        return false;
    *writable_stored(sock) = true;
    return kernel(pwrite64, private_fd(&sock->arena->file), from.data, from.size, at) ==
           (long)from.size;
}

bool store_read(const struct sock *sock, enum store_area area, size_t offset, void *out,
                size_t size)
{
    return size == 0 ||
           kernel(pread64, private_fd(&sock->arena->file), out, size,
                  arena_offset(sock->arena, sock->shared, area) + offset) == (long)size;
}

bool store_copy(const struct sock *sock, const struct arena *arena,
                const struct shared_socket *slot)
{
    int from = private_fd(&sock->arena->file);
    long start = (long)arena_offset(sock->arena, sock->shared, 0);
    long end = start + (long)STORE_AREA_COUNT * STORE_AREA_SIZE;
    long shift = (long)arena_offset(arena, slot, 0) - start;
    char piece[1024];

    for (long at = start; sock->shared->stored; at += sizeof piece) {
        at = kernel(lseek, from, at, SEEK_DATA);
        if (at < 0 || at >= end)
            return at >= end || at == -ENXIO;

        long size = kernel(pread64, from, piece, sizeof piece, at);
        if (size <= 0 || !file_may_reach((size_t)(at + shift + size)) ||
            kernel(pwrite64, private_fd(&arena->file), piece, size, at + shift) != size)
            return false;
    }
    return true;
}
