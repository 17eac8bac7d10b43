#include "preload/stream/receiver.h"

#include "preload/base/inlining.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/state/log.h"
#include "preload/stream/fault.h"
#include "preload/stream/queue.h"
#include "preload/stream/switching.h"
#include "preload/stream/wire.h"

#include <limits.h>

SHARED_OWNER(receiver);

static void count_payload(struct sock *sock, size_t size)
{
    struct shared_receiver *receiver = writable_receiver(sock);

    if (sock->shared->choices.has_peek_offset)
        receiver->peek_offset -= (uint32_t)size_min(size, receiver->peek_offset);
    switching_count_received(sock, size);
}

bool receiver_keeps_options(const struct sock *sock)
{
    /* A relayed program cannot take them, and what it has read must be discarded whole. */
    return sock->shared->choices.wants_options && !sock->shared->receiver.drops_options &&
           (!sock_is_relayed(sock) || queue_has_room(sock, RECEIVER_STEP));
}

RARE void receiver_take_option(struct sock *sock, const struct deframed *item)
{
    const struct shared_socket *shared = sock->shared;

    receiver_distrust(sock); /* whoever sends options may send them alone */
    if (option_is_reserved(&item->option)) {
        switching_received(sock, mode_switch_decode(&item->option));
        return;
    }
    switching_note_option(sock);
    log_option(shared, "stream", item->offset, &item->option);
    if (receiver_keeps_options(sock) && !queue_push(sock, item->offset, &item->option))
        receiver_lose_place(sock);
}

size_t receiver_absorb(struct sock *sock, struct bytes octets, struct span *out)
{
    struct deframed item;
    size_t size = 0;

    while (deframer_next(&writable_receiver(sock)->deframer, &octets, &item)) {
        if (item.payload.size > 0)
            span_write(out, item.payload);
        else
            receiver_take_option(sock, &item);
        size += item.payload.size;
    }
    count_payload(sock, size);
    return size;
}

void receiver_skip(struct sock *sock, size_t size)
{
    deframer_skip(&writable_receiver(sock)->deframer, size);
    count_payload(sock, size);
}

void receiver_count_payload(struct sock *sock, size_t size)
{
    writable_receiver(sock)->deframer.offset += size;
    count_payload(sock, size);
}

ssize_t receiver_conclude(struct sock *sock, int fd, ssize_t result)
{
    struct shared_receiver *receiver = writable_receiver(sock);

    if (result < 0) {
        if (result == -ECONNRESET || result == -ETIMEDOUT || result == -EPIPE)
            stream_note_end(sock);
        return result;
    }
    if (result == 0 && !sock->shared->ended)
        deframer_end(&receiver->deframer);
    if (receiver->deframer.fault) {
        stream_reset(sock, fd, receiver->deframer.fault);
        return 1;
    }
    if (!receiver->bare && deframer_payload_ahead(&receiver->deframer) == SIZE_MAX) {
        receiver_release(sock, fd);
        log_event("switch", sock->shared, "direction", "receive");
    }
    return result;
}

ssize_t receiver_skim(struct sock *sock, int fd)
{
    const struct deframer *deframer = receiver_deframer(sock);
    uint8_t octets[RECEIVER_STEP];

    for (size_t total = 0; deframer_payload_ahead(deframer) == 0 && !deframer->fault;) {
        size_t size = size_min(deframer_overhead_ahead(deframer), sizeof octets);

        if (total > RECEIVER_OVERHEAD_MAX)
            return -EAGAIN;
        if (receiver_keeps_options(sock) && deframer->options_left > 0 &&
            !queue_has_room(sock, size))
            return -ENOBUFS;

        ssize_t result = wire_read(wire_of(sock, fd), (struct iovec){octets, size}, 0);
        if (result > 0)
            receiver_absorb(sock, (struct bytes){octets, (size_t)result}, NULL);
        result = receiver_conclude(sock, fd, result);
        if (result <= 0)
            return result;
        total += sizeof octets; /* what counts here is system calls */
    }
    return 1;
}

void receiver_drop_options(struct sock *sock, bool drops)
{
    writable_receiver(sock)->drops_options = drops;
}

void receiver_fail(struct sock *sock, enum framing_fault fault)
{
    writable_receiver(sock)->deframer.fault = (uint8_t)fault;
}

void receiver_lose_place(struct sock *sock)
{
    receiver_fail(sock, FRAMING_STATE_LOST);
}

void receiver_distrust(struct sock *sock)
{
    writable_receiver(sock)->distrusted = true;
}

void receiver_set_peek_offset(struct sock *sock, uint32_t offset)
{
    writable_receiver(sock)->peek_offset = offset;
}

void receiver_raise_low_water(struct sock *sock, int fd, size_t size)
{
    writable_receiver(sock)->raised_low_water = (int32_t)size_min(size, INT_MAX);
    socket_set(fd, SOL_SOCKET, SO_RCVLOWAT, sock->shared->receiver.raised_low_water);
}

void receiver_reset_low_water(struct sock *sock, int fd)
{
    if (sock->shared->receiver.raised_low_water) {
        socket_set(fd, SOL_SOCKET, SO_RCVLOWAT, 1);
        receiver_forget_low_water(sock);
    }
}

void receiver_forget_low_water(struct sock *sock)
{
    writable_receiver(sock)->raised_low_water = 0;
}

void receiver_start(struct sock *sock, int fd, const struct stream_start *start)
{
    const struct shared_socket *shared = sock->shared;

    receiver_set_peek_offset(sock, shared->choices.peek_offset);
    deframer_start(&writable_receiver(sock)->deframer, start->payload, start->bare, start->shifted);
    switching_received(sock, start->switch_message);
    if (start->switch_message == SWITCH_CONFIRM) {
        writable_receiver(sock)->deframer.last_frame = true;
        writable_receiver(sock)->bare = true;
        log_event("switch", shared, "direction", "receive");
        return;
    }
    /* The kernel must not skip an urgent octet unseen, nor count headers toward a low water. */
    socket_set(fd, SOL_SOCKET, SO_OOBINLINE, 1);
    if (shared->choices.low_water > 1)
        socket_set(fd, SOL_SOCKET, SO_RCVLOWAT, 1);
    if (shared->choices.has_peek_offset)
        socket_set(fd, SOL_SOCKET, SO_PEEK_OFF, -1);
}

RARE void receiver_release(struct sock *sock, int fd)
{
    const struct choices *choices = &sock->shared->choices;

    if (!process_is_sandboxed()) {
        socket_set(fd, SOL_SOCKET, SO_OOBINLINE, choices->urgent_inline);
        socket_set(fd, SOL_SOCKET, SO_RCVLOWAT, choices->low_water);
        if (choices->has_peek_offset)
            socket_set(fd, SOL_SOCKET, SO_PEEK_OFF, (int)sock->shared->receiver.peek_offset);
    }
    writable_receiver(sock)->raised_low_water = 0;
    writable_receiver(sock)->bare = true;
}
