#include "preload/base/inlining.h"
#include "preload/base/sys.h"
#include "preload/calls/io.h"
#include "preload/calls/splice.h"
#include "preload/entry/entry.h"
#include "preload/entry/flags.h"
#include "preload/open/connect.h"
#include "preload/share/rights.h"

#include <fcntl.h>
#include <limits.h>
#include <sys/sendfile.h>
#include <unistd.h>

APART static ssize_t write_socket(int fd, const void *buffer, size_t size)
{
    struct iovec piece = {(void *)buffer, size};

    return OR_PASS(io_writev(fd, &piece, 1, 0), REAL(write)(fd, buffer, size));
}

EXPORT ssize_t write(int fd, const void *buffer, size_t size)
{
    return table_intercepts(fd) ? write_socket(fd, buffer, size) : REAL(write)(fd, buffer, size);
}
EXPORT_ALIAS(__write, write);

EXPORT ssize_t writev(int fd, const struct iovec *pieces, int count)
{
    return OR_PASS(table_intercepts(fd) ? io_writev(fd, pieces, count, 0) : PASS,
                   REAL(writev)(fd, pieces, count));
}

EXPORT ssize_t pwritev2(int fd, const struct iovec *pieces, int count, off_t offset, int flags)
{
    bool moves = offset == -1 && table_intercepts(fd) && span_measure(pieces, (size_t)count) > 0;
    int ours = moves ? rw_flags_for_writing(flags) : PASS;

    return OR_PASS(ours < 0 ? ours : io_writev(fd, pieces, count, ours),
                   REAL(pwritev2)(fd, pieces, count, offset, flags));
}
EXPORT_ALIAS(pwritev64v2, pwritev2);

FLAT static ssize_t transmit(int fd, const void *buffer, size_t size, int flags,
                             const struct sockaddr *address, socklen_t address_size)
{
    struct iovec piece = {(void *)buffer, size_min(size, INT_MAX)};
    struct msghdr message = {.msg_name = (void *)address,
                             .msg_namelen = address_size,
                             .msg_iov = &piece,
                             .msg_iovlen = 1};

    if (address && address_size > sizeof(struct sockaddr_storage))
        return -EINVAL;
    return io_sendmsg(fd, &message, flags & ~MSG_CMSG_COMPAT);
}

EXPORT ssize_t send(int fd, const void *buffer, size_t size, int flags)
{
    return OR_PASS(table_intercepts(fd) ? transmit(fd, buffer, size, flags, NULL, 0) : PASS,
                   REAL(send)(fd, buffer, size, flags));
}
EXPORT_ALIAS(__send, send);

/* If we have made the connection, MSG_FASTOPEN must not have the kernel make it again. */
static int flags_for_kernel(int fd, int flags)
{
    return (flags & MSG_FASTOPEN) && socket_peer(fd).port ? flags & ~MSG_FASTOPEN : flags;
}

/* MSG_FASTOPEN connects, so a socket that we could not track is held to the same rules. */
static int send_untracked(int fd, int flags, const struct sockaddr *address, socklen_t size)
{
    return (flags & MSG_FASTOPEN) && !table_get(fd) ? connect_untracked(fd, address, size) : PASS;
}

EXPORT ssize_t sendto(int fd, const void *buffer, size_t size, int flags,
                      __CONST_SOCKADDR_ARG address, socklen_t address_size)
{
    if (!table_intercepts(fd))
        return OR_PASS(send_untracked(fd, flags, address.__sockaddr__, address_size),
                       REAL(sendto)(fd, buffer, size, flags, address, address_size));
    return OR_PASS(
        transmit(fd, buffer, size, flags, address.__sockaddr__, address_size),
        REAL(sendto)(fd, buffer, size, flags_for_kernel(fd, flags), address, address_size));
}

EXPORT ssize_t sendmsg(int fd, const struct msghdr *message, int flags)
{
    bool has_control = message && message->msg_controllen;
    int refusal =
        message ? send_untracked(fd, flags, message->msg_name, message->msg_namelen) : PASS;

    if (refusal != PASS)
        return to_libc(refusal);
    if (table_kind(fd) != OBJECT_SOCKET)
        return OR_PASS(has_control ? rights_send(fd, message, flags) : PASS,
                       REAL(sendmsg)(fd, message, flags));
    /* The kernel would silently drop options, so even an Ordinary Connection has to look. */
    if ((!table_intercepts(fd) && !has_control) || message_is_refused(message, flags))
        return REAL(sendmsg)(fd, message, flags);
    return OR_PASS(io_sendmsg(fd, message, flags),
                   REAL(sendmsg)(fd, message, flags_for_kernel(fd, flags)));
}

static int transmit_many(int fd, struct mmsghdr *messages, unsigned count, int flags)
{
    unsigned done = 0;

    while (done < count && done < IOV_MAX) {
        const struct msghdr *message = &messages[done].msg_hdr;
        ssize_t size = CAUGHT(sendmsg(fd, message, flags | (message->msg_flags & MSG_EOR)));

        if (size < 0)
            return done > 0 ? (int)done : (int)size;
        messages[done++].msg_len = (unsigned)size;
        if (size < span_measure(message->msg_iov, message->msg_iovlen))
            break;
    }
    return (int)done;
}

EXPORT int sendmmsg(int fd, struct mmsghdr *messages, unsigned count, int flags)
{
    bool ours = messages && (table_intercepts(fd) || (flags & MSG_FASTOPEN));

    for (unsigned i = 0; messages && i < count && i < IOV_MAX && !ours; i++)
        ours = rights_are_in(messages[i].msg_hdr);
    return OR_PASS(ours && count > 0 ? transmit_many(fd, messages, count, flags) : PASS,
                   REAL(sendmmsg)(fd, messages, count, flags));
}
EXPORT_ALIAS(__sendmmsg, sendmmsg);

EXPORT ssize_t sendfile(int to, int from, off_t *offset, size_t size)
{
    bool ours = table_intercepts(to) || table_intercepts(from);

    return OR_PASS(ours ? io_sendfile(to, from, offset, size) : PASS,
                   REAL(sendfile)(to, from, offset, size));
}
EXPORT_ALIAS(sendfile64, sendfile);

EXPORT ssize_t splice(int from, off_t *from_offset, int to, off_t *to_offset, size_t size,
                      unsigned flags)
{
    bool ours = table_intercepts(to) || table_intercepts(from);

    return OR_PASS(ours ? io_splice(from, from_offset, to, to_offset, size, flags) : PASS,
                   REAL(splice)(from, from_offset, to, to_offset, size, flags));
}
