#include "preload/stream/wire.h"

#include "preload/base/inlining.h"
#include "preload/base/process.h"
#include "preload/base/signals.h"
#include "preload/base/sys.h"

#include <fcntl.h>
#include <limits.h>
#include <linux/sockios.h>
#include <linux/tcp.h>
#include <netinet/in.h>
#include <sys/ioctl.h>

enum {
    TRIES = 100,
};

static ssize_t send_octets(struct wire wire, struct bytes octets, int flags)
{
    if (!process_is_sandboxed())
        return kernel(sendto, wire.fd, octets.data, octets.size,
                      flags | MSG_DONTWAIT | MSG_NOSIGNAL);
    if (wire.sock->shared->flags.nonblocking)
        return kernel(write, wire.fd, octets.data, octets.size);
    return poll_now(wire.fd, POLLOUT)
               ? kernel(write, wire.fd, octets.data, size_min(octets.size, PIPE_BUF))
               : -EAGAIN;
}

ssize_t wire_write_unsent(struct wire wire, struct bytes octets)
{
    return send_octets(wire, octets, 0);
}

ssize_t wire_write_records(struct wire wire, struct bytes octets, int flags, struct iovec control)
{
    if (process_is_sandboxed() && !(flags & MSG_OOB))
        return send_octets(wire, octets, 0);
    flags |= MSG_DONTWAIT | MSG_NOSIGNAL;
    if (control.iov_len == 0)
        return kernel(sendto, wire.fd, octets.data, octets.size, flags);

    struct msghdr message = {.msg_iov = &(struct iovec){(void *)octets.data, octets.size},
                             .msg_iovlen = 1,
                             .msg_control = control.iov_base,
                             .msg_controllen = control.iov_len};
    return kernel(sendmsg, wire.fd, &message, flags);
}

RARE static ssize_t write_in_sandbox(struct wire wire, struct wire_output *output)
{
    uint8_t joined[PIPE_BUF];
    struct bytes head = output->head;

    if (head.size >= sizeof joined)
        return send_octets(wire, head, 0);

    size_t size = size_min(output->size, sizeof joined - head.size);
    span_read(&output->payload, bytes_put(joined, head), size);

    ssize_t sent = send_octets(wire, (struct bytes){joined, head.size + size}, 0);
    if (sent == PIPE_BUF)
        output->size = size;
    return sent;
}

static ssize_t write_gathered(struct wire wire, struct wire_output *output)
{
    struct iovec pieces[1 + SPAN_PIECES_MAX];
    size_t count = SPAN_PIECES_MAX;
    int flags = (output->flags & ~MSG_FASTOPEN) | MSG_DONTWAIT | MSG_NOSIGNAL;

    pieces[0] = (struct iovec){(void *)output->head.data, output->head.size};
    output->size = span_take(&output->payload, output->size, pieces + 1, &count);
    if (output->size < output->call_size)
        flags = (flags & ~(MSG_OOB | MSG_EOR)) | MSG_MORE;

    struct msghdr message = {.msg_iov = pieces,
                             .msg_iovlen = 1 + count,
                             .msg_control = output->control.iov_base,
                             .msg_controllen = output->control.iov_len};
    return kernel(sendmsg, wire.fd, &message, flags);
}

/*
 * These calls have no MSG_DONTWAIT. On a blocking socket they can sleep with the lock held, so they
 * start only when they can make progress: then a signal ends them, as it does in the kernel.
 */
APART static ssize_t write_from_file(struct wire wire, struct wire_output *output)
{
    const struct wire_file *file = output->file;

    if (!wire.sock->shared->flags.nonblocking && !poll_now(wire.fd, POLLOUT))
        return -EAGAIN;

    ssize_t sent = file->is_pipe ? kernel(splice, file->fd, NULL, wire.fd, NULL, output->size,
                                          file->flags | SPLICE_F_NONBLOCK)
                                 : kernel(sendfile, wire.fd, file->fd, file->offset, output->size);
    /* Another reader may have emptied the pipe, and then waiting for the socket would spin. */
    if (file->is_pipe && sent == -EAGAIN && socket_query(file->fd, FIONREAD) == 0)
        return 0;
    output->flags |= MSG_NOSIGNAL;
    return sent;
}

ssize_t wire_write(struct wire wire, struct wire_output *output)
{
    /* A head must never be the urgent octet, nor be pinned for zero-copy sending. */
    if (output->head.size > 0 && (output->file || (output->flags & (MSG_OOB | MSG_ZEROCOPY)))) {
        output->size = 0;
        return send_octets(wire, output->head, output->call_size > 0 ? MSG_MORE : 0);
    }
    if (output->file)
        return write_from_file(wire, output);
    if (process_is_sandboxed() && !(output->flags & MSG_OOB))
        return write_in_sandbox(wire, output);
    return write_gathered(wire, output);
}

/* All zero if it cannot be had. */
static struct tcp_info info_of(struct wire wire)
{
    struct tcp_info info = {0};

    if (!process_is_sandboxed())
        kernel(getsockopt, wire.fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof info});
    return info;
}

/* An ACK between the two questions would spoil the sum. */
RARE bool wire_written(struct wire wire, uint32_t *out)
{
    for (int i = 0; i < TRIES && !process_is_sandboxed(); i++) {
        uint64_t before = info_of(wire).tcpi_bytes_acked;
        int queued = socket_query(wire.fd, SIOCOUTQ);

        *out = (uint32_t)before + (uint32_t)queued;
        if (queued >= 0 && info_of(wire).tcpi_bytes_acked == before)
            return true;
    }
    return false;
}

ssize_t wire_read(struct wire wire, struct iovec into, int flags)
{
    if (flags || !process_is_sandboxed())
        return kernel(recvfrom, wire.fd, into.iov_base, into.iov_len, flags | MSG_DONTWAIT);
    if (!wire.sock->shared->flags.nonblocking && !poll_now(wire.fd, POLLIN))
        return -EAGAIN;
    return kernel(read, wire.fd, into.iov_base, into.iov_len);
}

ssize_t wire_read_scattered(struct wire wire, struct msghdr *message, bool may_sleep)
{
    return may_sleep ? signals_receive(wire.fd, message)
                     : kernel(recvmsg, wire.fd, message, MSG_DONTWAIT);
}

ssize_t wire_read_to_pipe(struct wire wire, const struct wire_file *pipe, size_t size)
{
    if (!poll_now(wire.fd, POLLIN))
        return -EAGAIN;
    return kernel(splice, wire.fd, NULL, pipe->fd, NULL, size, SPLICE_F_NONBLOCK);
}

/* Away from the mark, the kernel has nothing to drop while SO_OOBINLINE is briefly off. */
ssize_t wire_read_urgent(struct wire wire, struct msghdr *message, int flags)
{
    socket_set(wire.fd, SOL_SOCKET, SO_OOBINLINE, 0);
    ssize_t result = kernel(recvmsg, wire.fd, message, flags);
    socket_set(wire.fd, SOL_SOCKET, SO_OOBINLINE, !wire.sock->shared->receiver.bare);
    return result;
}

/* A peek ends at an urgent mark, unless it begins there. Before Linux 6.9, it cannot. */
size_t wire_peek_from(struct wire wire, struct iovec into, size_t offset)
{
    if (offset == into.iov_len || socket_set(wire.fd, SOL_SOCKET, SO_PEEK_OFF, (int)offset) < 0)
        return 0;
    into = (struct iovec){(uint8_t *)into.iov_base + offset, into.iov_len - offset};

    ssize_t seen = wire_read(wire, into, MSG_PEEK);
    socket_set(wire.fd, SOL_SOCKET, SO_PEEK_OFF, -1);
    return seen > 0 ? (size_t)seen : 0;
}

/* A blocking peek holds on to the socket itself, and follows SA_RESTART. */
int wire_await(struct wire wire)
{
    char octet;
    int result = (int)CAUGHT(REAL(recv)(wire.fd, &octet, 1, MSG_PEEK));

    return result < 0 ? result : 0;
}

int wire_unread(struct wire wire)
{
    return socket_query(wire.fd, FIONREAD);
}

uint64_t wire_received(struct wire wire)
{
    return info_of(wire).tcpi_bytes_received;
}

bool wire_at_mark(struct wire wire)
{
    return !process_is_sandboxed() && socket_query(wire.fd, SIOCATMARK) > 0;
}
