#include "preload/state/descriptor.h"

#include "preload/base/inlining.h"
#include "preload/base/lock.h"
#include "preload/base/process.h"
#include "preload/base/real.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

static void (*last_close_hooks[OBJECT_COMPANION + 1])(struct object *object);

void descriptor_on_last_close(enum object_kind kind, void (*hook)(struct object *object))
{
    last_close_hooks[kind] = hook;
}

RARE void descriptor_forget(int fd)
{
    if (!table_get(fd))
        return;
    process_lock();

    struct object *object = table_get(fd);
    if (object)
        table_remove(fd);
    if (object && object->descriptors == 0) {
        if (last_close_hooks[object->kind])
            last_close_hooks[object->kind](object);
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

int descriptor_duplicated(int from, int to)
{
    if (to < 0 || table_get(from) == table_get(to) || process_is_vfork_child())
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

    if (kernel(dup3, useless, fd, kernel(fcntl, fd, F_GETFD) > 0 ? O_CLOEXEC : 0) < 0)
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
