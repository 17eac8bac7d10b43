#include "preload/base/inlining.h"
#include "preload/base/sys.h"
#include "preload/calls/io.h"
#include "preload/entry/entry.h"
#include "preload/entry/flags.h"
#include "preload/library.h"
#include "preload/share/rights.h"
#include "preload/stream/fault.h"

#include <limits.h>
#include <unistd.h>

EXPORT ssize_t __read_chk(int fd, void *buffer, size_t size, size_t capacity);
EXPORT ssize_t __recv_chk(int fd, void *buffer, size_t size, size_t capacity, int flags);
EXPORT ssize_t __recvfrom_chk(int fd, void *buffer, size_t size, size_t capacity, int flags,
                              struct sockaddr *address, socklen_t *address_size);

FLAT static ssize_t read_socket(int fd, void *buffer, size_t size)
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
    bool moves = offset == -1 && table_intercepts(fd) && span_measure(pieces, (size_t)count) > 0;
    int ours = moves ? rw_flags_for_reading(flags) : PASS;

    return OR_PASS(ours < 0 ? ours : io_readv(fd, pieces, count, ours),
                   REAL(preadv2)(fd, pieces, count, offset, flags));
}
EXPORT_ALIAS(preadv64v2, preadv2);

FLAT static ssize_t receive(int fd, void *buffer, size_t size, int flags)
{
    struct iovec piece = {buffer, size_min(size, INT_MAX)};

    return io_recvmsg(fd, &(struct msghdr){.msg_iov = &piece, .msg_iovlen = 1},
                      flags & ~MSG_CMSG_COMPAT);
}

EXPORT ssize_t recv(int fd, void *buffer, size_t size, int flags)
{
    return OR_PASS(table_intercepts(fd) ? receive(fd, buffer, size, flags) : PASS,
                   REAL(recv)(fd, buffer, size, flags));
}
EXPORT_ALIAS(__recv, recv);

/* TCP names no sender. The kernel looks at this argument only after it has taken the data. */
static int give_no_address(socklen_t *size)
{
    if (!size || *size > INT_MAX)
        return size ? -EINVAL : -EFAULT;
    *size = 0;
    return 0;
}

EXPORT ssize_t recvfrom(int fd, void *buffer, size_t size, int flags, __SOCKADDR_ARG address,
                        socklen_t *address_size)
{
    ssize_t result = table_intercepts(fd) ? receive(fd, buffer, size, flags) : PASS;

    if (result >= 0 && address.__sockaddr__)
        result = give_no_address(address_size) ?: result;
    return OR_PASS(result, REAL(recvfrom)(fd, buffer, size, flags, address, address_size));
}

static void note_control(int fd, struct msghdr *message, int flags)
{
    if (message->msg_controllen) {
        library_start();
        rights_received(fd, message, flags);
    }
}

EXPORT ssize_t recvmsg(int fd, struct msghdr *message, int flags)
{
    bool ours = table_intercepts(fd) && !message_is_refused(message, flags);
    ssize_t result = ours ? io_recvmsg(fd, message, flags) : PASS;

    if (result != PASS)
        return to_libc(result);
    result = REAL(recvmsg)(fd, message, flags);
    if (result >= 0)
        note_control(fd, message, flags);
    return result;
}

/* Asked for no messages, the kernel checks the arguments, and gives an error ahead of any data. */
static int error_before_messages(struct sock *sock, int fd, int flags, struct timespec *timeout)
{
    int result = (int)kernel(recvmmsg, fd, NULL, 0, flags, timeout);

    if (result == 0 && !(flags & MSG_ERRQUEUE))
        result = -sock_take_error(sock);
    if (result < 0 && sock_phase(sock) == PHASE_UPGRADED && poll_now(fd, 0) & POLLHUP)
        stream_note_end(sock);
    return result;
}

/* As in the kernel, the timeout is looked at only between messages. */
static int receive_many(struct sock *sock, int fd, struct mmsghdr *messages, unsigned count,
                        int flags, struct timespec *timeout)
{
    int error = error_before_messages(sock, fd, flags, timeout);

    if (error)
        return error;

    int64_t deadline = deadline_after(timeout);
    unsigned done = 0;
    while (done < count && done < IOV_MAX) {
        ssize_t size = CAUGHT(recvmsg(fd, &messages[done].msg_hdr, flags & ~MSG_WAITFORONE));

        if (size < 0 && done == 0)
            return (int)size;
        if (size < 0) {
            stream_keep_error(sock, size);
            break;
        }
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
    ssize_t result = table_intercepts(fd)
                         ? WITH_SOCK(fd, receive_many(sock, fd, messages, count, flags, timeout))
                         : PASS;

    if (result != PASS)
        return (int)to_libc(result);

    int received = REAL(recvmmsg)(fd, messages, count, flags, timeout);
    for (int i = 0; i < received; i++)
        note_control(fd, &messages[i].msg_hdr, flags);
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
