/*
 * These calls have no MSG_DONTWAIT. On a blocking socket they can sleep with the lock held, so they
 * start only when they can make progress: then a signal ends them, as it does in the kernel.
 */
#include "preload/stream/splice.h"

#include "preload/io.h"

#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

enum {
    CALL_SIZE_MAX = 0x7FFFF000,
};

struct from_file {
    struct sending call;
    int fd;
    off_t *offset;
    unsigned flags;
};

struct to_pipe {
    struct receiving call;
    int fd;
};

static bool would_sleep_at_once(const struct sending *call)
{
    return !call->sock->shared->nonblocking && !poll_now(call->fd, POLLOUT);
}

/* The kernel has raised any SIGPIPE itself. */
static ssize_t carried(struct sending *call, ssize_t result)
{
    call->flags |= MSG_NOSIGNAL;
    return result;
}

static ssize_t carry_from_file(struct sending *call, size_t size)
{
    const struct from_file *file = container_of(call, struct from_file, call);

    if (would_sleep_at_once(call))
        return -EAGAIN;
    return carried(call, kernel(sendfile, call->fd, file->fd, file->offset, size));
}

static ssize_t carry_from_pipe(struct sending *call, size_t size)
{
    const struct from_file *pipe = container_of(call, struct from_file, call);

    if (would_sleep_at_once(call))
        return -EAGAIN;

    ssize_t sent =
        kernel(splice, pipe->fd, NULL, call->fd, NULL, size, pipe->flags | SPLICE_F_NONBLOCK);
    /* Another reader may have emptied the pipe, and then waiting for the socket would spin. */
    return sent == -EAGAIN && socket_query(pipe->fd, FIONREAD) == 0 ? 0 : carried(call, sent);
}

static ssize_t carry_to_pipe(struct receiving *call, size_t size)
{
    const struct to_pipe *pipe = container_of(call, struct to_pipe, call);

    if (!poll_now(call->fd, POLLIN))
        return -EAGAIN;
    return kernel(splice, call->fd, NULL, pipe->fd, NULL, size, SPLICE_F_NONBLOCK);
}

static bool is_pipe(int fd)
{
    struct stat status;

    return kernel(fstat, fd, &status) == 0 && S_ISFIFO(status.st_mode);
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
    return result;
}

static ssize_t receive_to_pipe(int from, int to, size_t size, unsigned flags)
{
    struct to_pipe pipe = {
        {.fd = from, .size = size_min(size, CALL_SIZE_MAX), .carry = carry_to_pipe}, to};
    int result = wait_for_pipe(to, POLLOUT, flags);

    return result < 0 ? result : io_receive(&pipe.call);
}

ssize_t io_splice(int from, off_t *from_offset, int to, off_t *to_offset, size_t size,
                  unsigned flags)
{
    bool sending = table_intercepts(to);

    /* The kernel refuses these, or has nothing to do. */
    if (from_offset || to_offset || size == 0 || !is_pipe(sending ? from : to))
        return PASS;
    if (!sending)
        return receive_to_pipe(from, to, size, flags);

    int queued = wait_for_pipe(from, POLLIN, flags);
    if (queued == 0)
        queued = socket_query(from, FIONREAD);
    if (queued <= 0)
        return queued;

    struct from_file pipe = {
        {.fd = to, .size = size_min(size, (size_t)queued), .carry = carry_from_pipe},
        from,
        NULL,
        flags,
    };
    return io_send(&pipe.call, NULL, 0);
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
        return -EINVAL;
    return start >= status.st_size ? 0 : (ssize_t)size_min(size, (size_t)(status.st_size - start));
}

ssize_t io_sendfile(int to, int from, off_t *offset, size_t size)
{
    if (!table_intercepts(to))
        return io_splice(from, offset, to, NULL, size, 0);

    ssize_t left = size_left(from, offset, size_min(size, CALL_SIZE_MAX));
    struct from_file file = {
        {.fd = to, .size = (size_t)left, .carry = carry_from_file}, from, offset, 0};

    return left <= 0 ? left : io_send(&file.call, NULL, 0);
}
