#include "preload/calls/splice.h"

#include "preload/base/signals.h"
#include "preload/base/sys.h"
#include "preload/calls/io.h"
#include "preload/state/sleep.h"

#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#define SPLICE_FLAGS (SPLICE_F_MOVE | SPLICE_F_NONBLOCK | SPLICE_F_MORE | SPLICE_F_GIFT)

/* `other_end` is the access mode that will not do. */
static bool is_pipe(int fd, int other_end)
{
    struct stat status;

    return kernel(fstat, fd, &status) == 0 && S_ISFIFO(status.st_mode) &&
           (kernel(fcntl, fd, F_GETFL) & O_ACCMODE) != other_end;
}

static int wait_for_pipe(int fd, short events, unsigned flags)
{
    struct sleeper sleeper = sleeper_begin(0);
    struct pollfd pipe = {.fd = fd, .events = events};
    int result = 0;

    sleeper.deadline = NEVER;
    pipe.revents = (short)poll_now(fd, events);
    if (!pipe.revents && ((flags & SPLICE_F_NONBLOCK) || (kernel(fcntl, fd, F_GETFL) & O_NONBLOCK)))
        return -EAGAIN;
    while (!pipe.revents && result == 0)
        result = sleeper_wait(&sleeper, NULL, fd, &pipe, 1);
    /* It has no reader, which the kernel says without waiting for the socket. */
    if (result == 0 && (pipe.revents & POLLERR)) {
        signals_raise_pipe(0);
        return -EPIPE;
    }
    return result;
}

static ssize_t receive_to_pipe(int from, int to, size_t size, unsigned flags)
{
    struct wire_file pipe = {.fd = to, .is_pipe = true};
    struct receiving call = {.fd = from, .size = size_min(size, CALL_SIZE_MAX), .file = &pipe};
    int result = wait_for_pipe(to, POLLOUT, flags);

    return result < 0 ? result : io_receive(&call);
}

ssize_t io_splice(int from, off_t *from_offset, int to, off_t *to_offset, size_t size,
                  unsigned flags)
{
    bool sending = table_intercepts(to);

    /* The kernel refuses these, or has nothing to do. */
    if (from_offset || to_offset || size == 0 || (flags & ~SPLICE_FLAGS) ||
        !(sending ? is_pipe(from, O_WRONLY) : is_pipe(to, O_RDONLY)))
        return PASS;
    if (!sending)
        return receive_to_pipe(from, to, size, flags);

    int queued = wait_for_pipe(from, POLLIN, flags);
    if (queued == 0)
        queued = socket_query(from, FIONREAD);
    if (queued <= 0)
        return queued;

    struct wire_file pipe = {.fd = from, .is_pipe = true, .flags = flags};
    struct sending call = {.fd = to, .size = size_min(size, (size_t)queued), .file = &pipe};
    return io_send(&call, NULL, 0);
}

/* A frame that promised more than the file holds would keep options waiting. */
static ssize_t size_left(int fd, const off_t *offset, size_t size)
{
    struct stat status;
    long result = kernel(fstat, fd, &status);

    if (result < 0 || !S_ISREG(status.st_mode) || status.st_blocks == 0)
        return result < 0 ? result : (ssize_t)size;

    off_t start = offset ? *offset : kernel(lseek, fd, 0, SEEK_CUR);
    if (start < 0)
        return offset ? -EINVAL : start;
    return start >= status.st_size ? 0 : (ssize_t)size_min(size, (size_t)(status.st_size - start));
}

ssize_t io_sendfile(int to, int from, off_t *offset, size_t size)
{
    if (!table_intercepts(to))
        return io_splice(from, offset, to, NULL, size, 0);

    ssize_t left = size_left(from, offset, size_min(size, CALL_SIZE_MAX));
    struct wire_file file = {.fd = from, .offset = offset};
    struct sending call = {.fd = to, .size = (size_t)left, .file = &file};

    /* With nothing to send, the kernel still has its say on both descriptors. */
    if (left == 0)
        return kernel(sendfile, to, from, offset, 0);
    return left < 0 ? left : io_send(&call, NULL, 0);
}
