/*
 * A read is usually one system call. We know where the next header begins, so it is scattered into
 * a buffer of ours, and the payload on both sides lands where it belongs. Later headers land among
 * the payload, which is then closed up in place. No more is ever asked for than the program has
 * room for if it is all payload, unless some of it cannot be.
 */
#include "preload/stream/read.h"

#include "preload/base/inlining.h"
#include "preload/base/process.h"
#include "preload/stream/fault.h"
#include "preload/stream/opener.h"
#include "preload/stream/receiver.h"
#include "preload/stream/record_splice.h"
#include "preload/stream/urgent.h"

#include <string.h>

enum {
    JUMBO_EXTRA = FRAME_JUMBO_HEADER_SIZE - FRAME_HEADER_SIZE,
    /* After a short header, so many octets are sure to hold options or another header. */
    PAST_SHORT_FRAME = FRAME_PAYLOAD_MAX + FRAME_HEADER_SIZE,
};

struct plan {
    struct iovec pieces[SPAN_PIECES_MAX + 2];
    size_t count;
    size_t size;
    size_t guess_room;   /* in the program's buffer, after `guess` */
    struct iovec *guess; /* the piece for a header that we expect to be jumbo, or NULL */
    uint8_t overhead[RECEIVER_STEP];
    uint8_t spill[JUMBO_EXTRA]; /* what a wrong guess pushes off the end of the program's buffer */
};

static size_t plan_payload(struct plan *plan, struct span *into, size_t size)
{
    size_t count = SPAN_PIECES_MAX - size_min(plan->count, SPAN_PIECES_MAX);

    size = span_take(into, size, plan->pieces + plan->count, &count);
    plan->count += count;
    plan->size += size;
    return size;
}

static void make_plan(const struct receiving *call, struct plan *plan)
{
    const struct deframer *deframer = receiver_deframer(call->sock);
    size_t ahead = deframer_payload_ahead(deframer);
    size_t room = call->size - call->done;
    struct span into = call->into;

    plan->count = plan->size = 0;
    plan->guess = NULL;
    if (plan_payload(plan, &into, size_min(ahead, room)) < ahead)
        return;

    struct iovec *header = &plan->pieces[plan->count++];
    *header = (struct iovec){plan->overhead,
                             size_min(deframer_overhead_ahead(deframer), sizeof plan->overhead)};
    plan->size += header->iov_len;
    plan_payload(plan, &into, room - ahead);

    /* One jumbo frame tends to follow another, and closing up after one moves a lot. */
    if (deframer->jumbo && deframer->held_size == 0 && deframer->options_left == 0 &&
        header + 2 == plan->pieces + plan->count && header[1].iov_len > RECEIVER_STEP) {
        header[0].iov_len += JUMBO_EXTRA;
        plan->guess = header;
        plan->guess_room = header[1].iov_len;
        /* Room that is kept for a wrong guess takes another call to fill after a right one. */
        if (header[1].iov_len < PAST_SHORT_FRAME)
            header[1].iov_len -= JUMBO_EXTRA;
        else
            plan->size += JUMBO_EXTRA;
    }
}

/* If the header was a short one, puts what followed it where it would otherwise have landed. */
static void correct_guess(struct plan *plan, size_t arrived)
{
    struct iovec *header = plan->guess;
    const uint8_t *octets = header->iov_base;
    uint8_t *rest = header[1].iov_base;

    if (arrived <= FRAME_HEADER_SIZE || (octets[3] & FRAME_LEN_MASK) * 4 != FRAME_HEADER_SIZE)
        return;
    arrived -= FRAME_HEADER_SIZE;
    if (arrived > plan->guess_room) {
        header[2] = (struct iovec){plan->spill, arrived - plan->guess_room};
        arrived = plan->guess_room;
        memcpy(plan->spill, rest + arrived - JUMBO_EXTRA, header[2].iov_len);
    }
    if (arrived > JUMBO_EXTRA)
        memmove(rest + JUMBO_EXTRA, rest, arrived - JUMBO_EXTRA);
    memcpy(rest, octets + FRAME_HEADER_SIZE, size_min(arrived, JUMBO_EXTRA));
    header[0].iov_len -= JUMBO_EXTRA;
    header[1].iov_len = plan->guess_room;
}

static void close_up(struct receiving *call, struct plan *plan, size_t arrived)
{
    size_t landed = 0;
    size_t kept = 0;

    for (struct iovec *piece = plan->pieces; arrived > 0; piece++) {
        if (piece == plan->guess)
            correct_guess(plan, arrived);

        struct bytes octets = {piece->iov_base, size_min(piece->iov_len, arrived)};
        kept += receiver_absorb(call->sock, octets, &call->into);
        landed += octets.data == plan->overhead || octets.data == plan->spill ? 0 : octets.size;
        arrived -= octets.size;
    }
    call->done += kept;

    /* Programs read into a zeroed buffer and take it for a string. */
    struct span vacated = call->into;
    span_clear(&vacated, landed - kept);
}

/* Sets `*drained` if the kernel had less than we asked for. */
static ssize_t read_scattered(struct receiving *call, bool *drained)
{
    struct plan plan;

    make_plan(call, &plan);

    ssize_t arrived = receiving_read(call, plan.pieces, plan.count);
    if (arrived > 0) {
        close_up(call, &plan, (size_t)arrived);
        *drained = (size_t)arrived < plan.size;
    }
    return receiver_conclude(call->sock, call->fd, arrived);
}

static ssize_t read_to_buffer(struct receiving *call, size_t size)
{
    struct span into = call->into;
    struct iovec piece = {NULL, size};
    size_t count = 1;

    if (!(call->flags & MSG_TRUNC))
        span_take(&into, size, &piece, &count);

    ssize_t arrived = wire_read(wire_of(call->sock, call->fd), piece, call->flags & MSG_TRUNC);
    if (arrived > 0)
        span_skip(&call->into, (size_t)arrived);
    return arrived;
}

/* Headers and payload in separate calls, for when we must not look past either. */
APART static ssize_t read_exact(struct receiving *call)
{
    size_t size =
        size_min(deframer_payload_ahead(receiver_deframer(call->sock)), call->size - call->done);

    if (size == 0)
        return receiver_skim(call->sock, call->fd);

    ssize_t arrived = call->file
                          ? wire_read_to_pipe(wire_of(call->sock, call->fd), call->file, size)
                          : read_to_buffer(call, size);
    if (arrived > 0) {
        receiver_skip(call->sock, (size_t)arrived);
        call->done += (size_t)arrived;
    }
    return receiver_conclude(call->sock, call->fd, arrived);
}

/* Positive to go on, or 0 at the mark. */
static ssize_t approach_payload(struct receiving *call)
{
    const struct shared_socket *shared = call->sock->shared;

    while (deframer_payload_ahead(&shared->receiver.deframer) > 0 && !shared->receiver.bare) {
        enum next_octet next = urgent_look(call->sock, call->fd);

        if (next != NEXT_URGENT)
            return next == NEXT_NORMAL ? 1 : -EAGAIN;
        if (call->done > 0)
            return 0;

        ssize_t result = urgent_pass(call->sock, call->fd);
        if (result <= 0 || shared->choices.urgent_inline)
            return result;
    }
    return 1;
}

RARE ssize_t read_after_fault(struct sock *sock, int fd)
{
    uint8_t octet;

    if (sock->shared->status.error)
        return -sock_take_error(sock);
    /* In a sandbox we could not reset it. */
    if (!(poll_now(fd, 0) & POLLHUP) || process_is_sandboxed())
        return -ECONNRESET;

    ssize_t result = wire_read(wire_of(sock, fd), (struct iovec){&octet, 1}, 0);
    return result > 0 ? -ECONNRESET : result;
}

static ssize_t after_fault(const struct receiving *call)
{
    return call->done > 0 ? 0 : read_after_fault(call->sock, call->fd);
}

static ssize_t read_records(struct receiving *call)
{
    ssize_t result = call->file ? record_splice(call) : opener_read(call);

    return result > 0 ? after_fault(call) : result;
}

ssize_t read_available(struct receiving *call)
{
    const struct shared_socket *shared = call->sock->shared;
    bool exact = call->file || (call->flags & MSG_TRUNC) || shared->choices.wants_options ||
                 process_is_sandboxed();

    if (shared->encrypted)
        return read_records(call);
    urgent_leave_mark(call->sock);
    for (size_t idle = 0; call->done < call->size;) {
        size_t before = call->done;
        bool drained = false;

        if (shared->receiver.deframer.fault)
            return after_fault(call);

        ssize_t result = approach_payload(call);
        if (result > 0)
            result = exact ? read_exact(call) : read_scattered(call, &drained);
        if (result <= 0)
            return result;
        if (call->done == before) {
            idle += RECEIVER_STEP;
            receiver_distrust(call->sock);
        }
        if ((drained && call->done > before) || idle > RECEIVER_OVERHEAD_MAX)
            return -EAGAIN;
    }
    return 0;
}

ssize_t read_up_to_payload(struct sock *sock, int fd)
{
    return sock->shared->encrypted ? opener_skim(sock, fd) : receiver_skim(sock, fd);
}

void stream_discard(struct sock *sock, int fd, size_t size)
{
    struct receiving call = {.sock = sock, .fd = fd, .flags = MSG_TRUNC, .size = size};

    if (size > 0)
        stream_keep_error(sock, read_available(&call));
}
