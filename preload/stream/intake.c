#include "preload/stream/intake.h"

#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/log.h"
#include "preload/stream/queue.h"
#include "preload/stream/stream.h"

ssize_t read_now(const struct sock *sock, int fd, struct iovec into, int flags)
{
    if (flags || !process_is_sandboxed())
        return kernel(recvfrom, fd, into.iov_base, into.iov_len, flags | MSG_DONTWAIT);
    if (!sock->shared->nonblocking && !poll_now(fd, POLLIN))
        return -EAGAIN;
    return kernel(read, fd, into.iov_base, into.iov_len);
}

static void count_payload(struct shared_socket *shared, size_t payload_size)
{
    if (shared->choices.peeks_onward)
        shared->choices.peek_offset -=
            (uint32_t)size_min(payload_size, shared->choices.peek_offset);
    if (shared->choices.mode == INSPACE_MODE_AUTO)
        shared->receiver.quiet += payload_size;
}

static void take_option(struct sock *sock, const struct deframed *item)
{
    struct shared_socket *shared = sock->shared;

    shared->receiver.distrusted = true; /* whoever sends options may send them alone */
    if (option_is_reserved(&item->option)) {
        mode_switch_received(&shared->mode_switch, mode_switch_decode(&item->option));
        return;
    }
    shared->receiver.quiet = shared->sender.quiet = 0;
    log_option(shared, "stream", item->offset, &item->option);
    if (shared->choices.wants_options && !queue_push(sock, item->offset, &item->option))
        shared->receiver.deframer.fault = FRAMING_STATE_LOST;
}

size_t intake_absorb(struct sock *sock, struct bytes octets, struct span *out)
{
    struct deframed item;
    size_t size = 0;

    while (deframer_next(intake_deframer(sock), &octets, &item)) {
        if (item.payload.size > 0)
            span_write(out, item.payload);
        else
            take_option(sock, &item);
        size += item.payload.size;
    }
    count_payload(sock->shared, size);
    return size;
}

void intake_skip(struct sock *sock, size_t size)
{
    deframer_skip(intake_deframer(sock), size);
    count_payload(sock->shared, size);
}

ssize_t intake_conclude(struct sock *sock, int fd, ssize_t result)
{
    struct shared_receiver *receiver = &sock->shared->receiver;

    if (result < 0) {
        if (result == -ECONNRESET || result == -ETIMEDOUT || result == -EPIPE)
            receiver->ended = true;
        return result;
    }
    if (result == 0 && !receiver->ended)
        deframer_end(&receiver->deframer);
    if (receiver->deframer.fault) {
        stream_reset(sock, fd, receiver->deframer.fault);
        return 1;
    }
    if (!receiver->bare && deframer_payload_ahead(&receiver->deframer) == SIZE_MAX) {
        stream_release_receiver(sock, fd);
        log_event("switch", sock->shared, "direction", "receive");
    }
    return result;
}

ssize_t intake_skim(struct sock *sock, int fd)
{
    struct deframer *deframer = intake_deframer(sock);
    uint8_t octets[INTAKE_STEP];

    for (size_t total = 0; deframer_payload_ahead(deframer) == 0 && !deframer->fault;) {
        size_t size = size_min(deframer_overhead_ahead(deframer), sizeof octets);

        if (total > INTAKE_OVERHEAD_MAX)
            return -EAGAIN;
        if (sock->shared->choices.wants_options && deframer->options_left > 0 &&
            !queue_has_room(sock, size))
            return -ENOBUFS;

        ssize_t result = read_now(sock, fd, (struct iovec){octets, size}, 0);
        if (result > 0)
            intake_absorb(sock, (struct bytes){octets, (size_t)result}, NULL);
        result = intake_conclude(sock, fd, result);
        if (result <= 0)
            return result;
        total += sizeof octets; /* what counts here is system calls */
    }
    return 1;
}

void intake_keep_error(struct sock *sock, ssize_t result)
{
    if (result < 0 && result != -EAGAIN && result != -ENOBUFS && result != -EFAULT &&
        result != -EINTR && result != -ENOMEM && result != -EBADF && result != -ENOTSOCK &&
        result != -ENOTCONN && result != -EBUSY)
        sock->shared->error = (int)-result;
}
