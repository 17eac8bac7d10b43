#include "preload/state/store.h"

#include "preload/base/sys.h"
#include "preload/state/descriptor.h"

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
