#include "preload/stream/unsent.h"

#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/ready/chores.h"
#include "preload/store.h"
#include "preload/stream/journal.h"

#include <limits.h>

static bool is_in_slot(const struct shared_sender *sender)
{
    return sender->unsent_offset + sender->unsent_size <= sizeof sender->unsent;
}

bool unsent_set(struct sock *sock, struct bytes octets)
{
    struct shared_sender *sender = &sock->shared->sender;

    if (octets.size <= sizeof sender->unsent)
        bytes_put(sender->unsent, octets);
    else if (!store_write(sock, SHELF_UNSENT, 0, octets))
        return false;
    sender->unsent_offset = 0;
    sender->unsent_size = (uint32_t)octets.size;
    if (octets.size > 0)
        chores_add(sock);
    return true;
}

bool unsent_copy(const struct sock *sock, uint8_t *out)
{
    const struct shared_sender *sender = &sock->shared->sender;

    if (!is_in_slot(sender))
        return store_read(sock, SHELF_UNSENT, sender->unsent_offset, out, sender->unsent_size);
    bytes_put(out, (struct bytes){sender->unsent + sender->unsent_offset, sender->unsent_size});
    return true;
}

void unsent_drop(struct sock *sock, size_t size)
{
    struct shared_sender *sender = &sock->shared->sender;
    uint32_t dropped = (uint32_t)size_min(size, sender->unsent_size);

    sender->unsent_offset += dropped;
    sender->unsent_size -= dropped;
}

int unsent_flush(struct sock *sock, int fd)
{
    size_t size = sock->shared->sender.unsent_size;

    if (size == 0)
        return 0;

    uint8_t *octets = scratch_take(size);
    journal_begin(sock, fd, size, sock->shared->sender.framer, SWITCH_NONE);
    ssize_t sent = octets && unsent_copy(sock, octets)
                       ? send_now(sock, fd, (struct bytes){octets, size}, 0)
                       : -EAGAIN;
    scratch_give(octets);
    if (sent != -EAGAIN)
        unsent_drop(sock, sent < 0 ? size : (size_t)sent);
    journal_end(sock, sent);
    return sent < 0 ? (int)sent : (size_t)sent < size ? -EAGAIN : 0;
}

ssize_t send_now(const struct sock *sock, int fd, struct bytes octets, int flags)
{
    if (!process_is_sandboxed())
        return kernel(sendto, fd, octets.data, octets.size, flags | MSG_DONTWAIT | MSG_NOSIGNAL);
    if (sock->shared->nonblocking)
        return kernel(write, fd, octets.data, octets.size);
    return poll_now(fd, POLLOUT) ? kernel(write, fd, octets.data, size_min(octets.size, PIPE_BUF))
                                 : -EAGAIN;
}
