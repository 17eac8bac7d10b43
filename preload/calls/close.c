#include "preload/calls/close.h"

#include "preload/base/lock.h"
#include "preload/base/process.h"
#include "preload/open/handshake.h"
#include "preload/ready/watch.h"
#include "preload/state/descriptor.h"
#include "preload/stream/stream.h"

#include <fcntl.h>
#include <limits.h>
#include <unistd.h>

void sock_closing(struct sock *sock, int fd)
{
    if (phase_is_pending(sock_phase(sock)))
        handshake_closing(sock, fd);
    if (sock_phase(sock) == PHASE_UPGRADED)
        stream_closing(sock, fd);
}

/* The program is about to close `fd`. */
static void prepare_to_close(int fd)
{
    struct sock *sock = sock_hold_if_intercepted(fd);

    if (sock) {
        if (sock->object.descriptors == 1)
            sock_closing(sock, fd);
        else if (sock_phase(sock) == PHASE_UPGRADED)
            stream_closing_duplicate(sock, fd);
        sock_release(sock);
    }
}

static void let_go(int fd)
{
    prepare_to_close(fd);
    descriptor_forget(fd);
}

int descriptor_close(int fd)
{
    if (descriptor_is_private(fd))
        return -EBADF;
    if (!process_is_vfork_child())
        let_go(fd);
    return PASS;
}

int descriptor_close_range(unsigned first, unsigned last, int flags)
{
    if (first > last || first > INT_MAX || (flags & ~CLOSE_RANGE_UNSHARE))
        return PASS;

    bool vforked = process_is_vfork_child();
    for (int fd = table_next((int)first); fd >= 0 && (unsigned)fd <= last; fd = table_next(fd + 1))
        if (!vforked && !descriptor_is_private(fd))
            let_go(fd);

    long result = 0;
    process_lock();
    for (int fd = table_next((int)first); fd >= 0 && (unsigned)fd <= last;
         fd = table_next(fd + 1)) {
        if (!descriptor_is_private(fd))
            continue;
        if ((unsigned)fd > first)
            result = kernel(close_range, first, fd - 1, flags);
        first = (unsigned)fd + 1;
    }
    process_unlock();
    return (int)(first <= last ? kernel(close_range, first, last, flags) : result);
}

/* Frees a number that the program wants. */
static int move_aside(int fd)
{
    struct object *object = table_get(fd);
    bool companion = object->kind == OBJECT_COMPANION;
    int moved = private_duplicate(fd);

    if (moved < 0)
        return moved;
    if (!descriptor_track(moved, object)) {
        kernel(close, moved);
        return -ENOMEM;
    }
    if (companion)
        watches_detach(container_of(object, struct sock, companion));
    table_remove(fd);
    kernel(close, fd);
    if (companion)
        watches_attach(container_of(object, struct sock, companion));
    return 0;
}

int descriptor_replace(int from, int to, int flags)
{
    if (descriptor_is_private(from))
        return -EBADF;
    if (from == to || process_is_vfork_child() || kernel(fcntl, from, F_GETFD) < 0 ||
        (flags & ~O_CLOEXEC))
        return PASS;
    /* It stays in the table for now, or another thread's write would reach it unframed. */
    if (!descriptor_is_private(to) && table_get(to) != table_get(from))
        prepare_to_close(to);

    process_lock();
    int result = descriptor_is_private(to) ? move_aside(to) : 0;
    if (result == 0)
        result = (int)kernel(dup3, from, to, flags);
    if (result >= 0)
        result = descriptor_duplicated(from, to);
    process_unlock();
    return result;
}

void standard_descriptors_replaced(void)
{
    struct sock *socks[STDERR_FILENO + 1];

    if (process_is_vfork_child())
        return;
    for (int fd = 0; fd <= STDERR_FILENO; fd++) {
        socks[fd] = sock_hold(fd);
        descriptor_forget(fd);
    }
    for (int fd = 0; fd <= STDERR_FILENO; fd++) {
        struct sock *sock = socks[fd];

        if (!sock)
            continue;
        if (sock->object.fd >= 0 && sock_phase(sock) == PHASE_UPGRADED)
            stream_closing_duplicate(sock, sock->object.fd);
        sock_release(sock);
    }
}
