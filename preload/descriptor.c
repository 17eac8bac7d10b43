#include "preload/descriptor.h"

#include "preload/base/process.h"
#include "preload/base/real.h"
#include "preload/ready/watch.h"
#include "preload/sock.h"

#include <fcntl.h>
#include <limits.h>
#include <unistd.h>

void descriptor_forget(int fd)
{
    if (!table_get(fd))
        return;
    process_lock();

    struct object *object = table_get(fd);
    if (object)
        table_remove(fd);
    if (object && object->descriptors == 0) {
        if (object->kind == OBJECT_SOCKET)
            sock_closed((struct sock *)object);
        else if (object->kind == OBJECT_EPOLL)
            epoll_closed((struct epoll *)object);
        else
            object->kind = OBJECT_NONE;
    }
    process_unlock();
}

bool descriptor_track(int fd, struct object *object)
{
    process_lock();
    descriptor_forget(fd);
    bool tracked = table_add(fd, object);
    process_unlock();
    return tracked;
}

/* The program is about to close `fd`. */
static void prepare_to_close(int fd)
{
    struct sock *sock = table_intercepts(fd) ? sock_hold(fd) : NULL;

    if (sock) {
        if (sock->object.descriptors == 1)
            sock_closing(sock, fd);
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
    if (!process_is_borrowed())
        let_go(fd);
    return PASS;
}

int descriptor_close_range(unsigned first, unsigned last, int flags)
{
    if (first > last || first > INT_MAX || (flags & ~CLOSE_RANGE_UNSHARE))
        return PASS;

    bool borrowed = process_is_borrowed();
    for (int fd = table_next((int)first); fd >= 0 && (unsigned)fd <= last; fd = table_next(fd + 1))
        if (!borrowed && !descriptor_is_private(fd))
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
    if (from == to || process_is_borrowed() || kernel(fcntl, from, F_GETFD) < 0 ||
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

int descriptor_duplicated(int from, int to)
{
    if (to < 0 || table_get(from) == table_get(to) || process_is_borrowed())
        return to;
    process_lock();
    descriptor_forget(to);

    struct object *object = table_get(from);
    if (object && !table_add(to, object)) {
        kernel(close, to);
        to = -ENOMEM;
    }
    process_unlock();
    return to;
}

void descriptor_disable(int fd)
{
    int useless = (int)kernel(socket, AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0);

    if (kernel(dup3, useless, fd, 0) < 0)
        kernel(close, fd);
    kernel(close, useless);
}

bool private_open(struct object *object, enum object_kind kind, int fd)
{
    if (fd < 0)
        return false;
    object->descriptors = 0;
    if (!descriptor_track(fd, object)) {
        kernel(close, fd);
        return false;
    }
    object->kind = kind;
    return true;
}

int private_raise(int fd)
{
    int raised =
        fd < 0 || fd >= PRIVATE_FLOOR ? -1 : (int)kernel(fcntl, fd, F_DUPFD_CLOEXEC, PRIVATE_FLOOR);

    if (raised < 0)
        return fd;
    kernel(close, fd);
    return raised;
}

int private_duplicate(int fd)
{
    int copy = (int)kernel(fcntl, fd, F_DUPFD_CLOEXEC, PRIVATE_FLOOR);

    return copy >= 0 ? copy : (int)kernel(fcntl, fd, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
}

void private_close(struct object *object)
{
    if (object->kind == OBJECT_NONE)
        return;
    process_lock();

    int fd = private_fd(object);
    if (fd >= 0) {
        descriptor_forget(fd);
        kernel(close, fd);
    }
    process_unlock();
}
