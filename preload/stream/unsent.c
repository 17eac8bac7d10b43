#include "preload/stream/unsent.h"

#include "preload/base/inlining.h"
#include "preload/base/memory.h"
#include "preload/state/store.h"
#include "preload/state/timer.h"
#include "preload/stream/journal.h"
#include "preload/stream/wire.h"

#include <errno.h>

SHARED_OWNER(unsent);

static bool is_in_slot(const struct shared_unsent *unsent)
{
    return unsent->offset + unsent->size <= sizeof unsent->octets;
}

RARE bool unsent_set(struct sock *sock, struct bytes octets)
{
    struct shared_unsent *unsent = writable_unsent(sock);

    if (octets.size <= sizeof unsent->octets)
        bytes_put(unsent->octets, octets);
    else if (!store_write(sock, STORE_UNSENT, 0, octets))
        return false;
    unsent->offset = 0;
    unsent->size = (uint32_t)octets.size;
    if (octets.size > 0)
        timers_add(sock);
    return true;
}

bool unsent_copy(const struct sock *sock, uint8_t *out)
{
    const struct shared_unsent *unsent = &sock->shared->unsent;

    if (!is_in_slot(unsent))
        return store_read(sock, STORE_UNSENT, unsent->offset, out, unsent->size);
    bytes_put(out, (struct bytes){unsent->octets + unsent->offset, unsent->size});
    return true;
}

void unsent_drop(struct sock *sock, size_t size)
{
    struct shared_unsent *unsent = writable_unsent(sock);
    uint32_t dropped = (uint32_t)size_min(size, unsent->size);

    unsent->offset += dropped;
    unsent->size -= dropped;
}

int unsent_flush(struct sock *sock, int fd)
{
    size_t size = sock->shared->unsent.size;

    if (size == 0)
        return 0;

    uint8_t *octets = scratch_take(size);
    journal_begin(sock, fd, size, sock->shared->sender.framer, SWITCH_NONE);
    ssize_t sent = octets && unsent_copy(sock, octets)
                       ? wire_write_unsent(wire_of(sock, fd), (struct bytes){octets, size})
                       : -EAGAIN;
    scratch_give(octets);
    if (sent != -EAGAIN)
        unsent_drop(sock, sent < 0 ? size : (size_t)sent);
    journal_end(sock, sent);
    return sent < 0 ? (int)sent : (size_t)sent < size ? -EAGAIN : 0;
}
