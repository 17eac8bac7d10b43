#include "preload/base/sys.h"
#include "preload/calls/io.h"
#include "preload/entry/entry.h"
#include "preload/library.h"
#include "preload/share/rights.h"

#include <limits.h>
#include <unistd.h>

EXPORT ssize_t __read_chk(int fd, void *buffer, size_t size, size_t capacity);
EXPORT ssize_t __recv_chk(int fd, void *buffer, size_t size, size_t capacity, int flags);
EXPORT ssize_t __recvfrom_chk(int fd, void *buffer, size_t size, size_t capacity, int flags,
                              struct sockaddr *address, socklen_t *address_size);

APART static ssize_t read_socket(int fd, void *buffer, size_t size)
{
    return OR_PASS(io_readv(fd, &(struct iovec){buffer, size}, 1, 0), REAL(read)(fd, buffer, size));
}

EXPORT ssize_t read(int fd, void *buffer, size_t size)
{
    return table_intercepts(fd) ? read_socket(fd, buffer, size) : REAL(read)(fd, buffer, size);
}
EXPORT_ALIAS(__read, read);

EXPORT ssize_t readv(int fd, const struct iovec *pieces, int count)
{
    return OR_PASS(table_intercepts(fd) ? io_readv(fd, pieces, count, 0) : PASS,
                   REAL(readv)(fd, pieces, count));
}

/* At any other offset, a socket is ESPIPE. */
EXPORT ssize_t preadv2(int fd, const struct iovec *pieces, int count, off_t offset, int flags)
{
    bool ours = offset == -1 && table_intercepts(fd);

    return OR_PASS(ours ? io_readv(fd, pieces, count, flags & RWF_NOWAIT ? MSG_DONTWAIT : 0) : PASS,
                   REAL(preadv2)(fd, pieces, count, offset, flags));
}
EXPORT_ALIAS(preadv64v2, preadv2);

APART static ssize_t receive(int fd, void *buffer, size_t size, int flags)
{
    struct iovec piece = {buffer, size_min(size, INT_MAX)};

    return io_recvmsg(fd, &(struct msghdr){.msg_iov = &piece, .msg_iovlen = 1}, flags);
}

EXPORT ssize_t recv(int fd, void *buffer, size_t size, int flags)
{
    return OR_PASS(table_intercepts(fd) ? receive(fd, buffer, size, flags) : PASS,
                   REAL(recv)(fd, buffer, size, flags));
}
EXPORT_ALIAS(__recv, recv);

EXPORT ssize_t recvfrom(int fd, void *buffer, size_t size, int flags, __SOCKADDR_ARG address,
                        socklen_t *address_size)
{
    ssize_t result = table_intercepts(fd) ? receive(fd, buffer, size, flags) : PASS;

    if (result >= 0 && address.__sockaddr__ && address_size)
        *address_size = 0;
    return OR_PASS(result, REAL(recvfrom)(fd, buffer, size, flags, address, address_size));
}

static void note_control(struct msghdr *message, int flags)
{
    if (message->msg_controllen) {
        library_start();
        rights_received(message, flags);
    }
}

EXPORT ssize_t recvmsg(int fd, struct msghdr *message, int flags)
{
    ssize_t result = table_intercepts(fd) ? io_recvmsg(fd, message, flags) : PASS;

    if (result != PASS)
        return to_libc(result);
    result = REAL(recvmsg)(fd, message, flags);
    if (result >= 0)
        note_control(message, flags);
    return result;
}

/* As in the kernel, the timeout is looked at only between messages. */
static int receive_many(int fd, struct mmsghdr *messages, unsigned count, int flags,
                        struct timespec *timeout)
{
    int64_t deadline = deadline_after(timeout);
    unsigned done = 0;

    while (done < count && done < IOV_MAX) {
        ssize_t size = CAUGHT(recvmsg(fd, &messages[done].msg_hdr, flags & ~MSG_WAITFORONE));

        if (size < 0)
            return done > 0 ? (int)done : (int)size;
        messages[done++].msg_len = (unsigned)size;
        flags |= flags & MSG_WAITFORONE ? MSG_DONTWAIT : 0;
        if (timeout)
            *timeout = time_until(deadline);
        if (deadline <= clock_now() || (flags & MSG_OOB))
            break;
    }
    return (int)done;
}

EXPORT int recvmmsg(int fd, struct mmsghdr *messages, unsigned count, int flags,
                    struct timespec *timeout)
{
    if (table_intercepts(fd))
        return (int)to_libc(receive_many(fd, messages, count, flags, timeout));

    int received = REAL(recvmmsg)(fd, messages, count, flags, timeout);
    for (int i = 0; i < received; i++)
        note_control(&messages[i].msg_hdr, flags);
    return received;
}

ssize_t __read_chk(int fd, void *buffer, size_t size, size_t capacity)
{
    if (size > capacity)
        __chk_fail();
    return read(fd, buffer, size);
}

ssize_t __recv_chk(int fd, void *buffer, size_t size, size_t capacity, int flags)
{
    if (size > capacity)
        __chk_fail();
    return recv(fd, buffer, size, flags);
}

ssize_t __recvfrom_chk(int fd, void *buffer, size_t size, size_t capacity, int flags,
                       struct sockaddr *address, socklen_t *address_size)
{
    if (size > capacity)
        __chk_fail();
    return recvfrom(fd, buffer, size, flags, address, address_size);
}
