#include "preload/store.h"

#include "preload/base/process.h"
#include "preload/base/real.h"
#include "preload/descriptor.h"
#include "preload/sock.h"

#include <fcntl.h>
#include <sys/resource.h>

static size_t shelf_start(const struct sock *sock, enum shelf shelf)
{
    size_t first = sizeof(struct shared_arena) / SHELF_SIZE + 1;
    size_t slot = arena_slot(sock->arena, sock->shared);

    return (first + slot * SHELF_COUNT + shelf) * SHELF_SIZE;
}

bool store_may_reach(size_t size)
{
    struct rlimit limit = {0};

    return kernel(prlimit64, 0, RLIMIT_FSIZE, NULL, &limit) == 0 && size <= limit.rlim_cur;
}

bool store_write(struct sock *sock, enum shelf shelf, size_t offset, struct bytes from)
{
    size_t at = shelf_start(sock, shelf) + offset;

    if (from.size == 0)
        return true;
    if (!store_may_reach(at + from.size))
        return false;
    sock->shared->stored = true;
    return kernel(pwrite64, private_fd(&sock->arena->file), from.data, from.size, at) ==
           (long)from.size;
}

bool store_read(const struct sock *sock, enum shelf shelf, size_t offset, void *out, size_t size)
{
    return size == 0 || kernel(pread64, private_fd(&sock->arena->file), out, size,
                               shelf_start(sock, shelf) + offset) == (long)size;
}

void store_clear(struct sock *sock)
{
    if (sock->shared->stored && !process_is_sandboxed())
        kernel(fallocate, private_fd(&sock->arena->file),
               FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, shelf_start(sock, 0),
               SHELF_COUNT * SHELF_SIZE);
}
