/*
 * A read is usually one system call. It asks for the program's room and one record's overhead, so
 * any record whose trailer comes out of the kernel is sure to fit. What is left over is held.
 *
 * The last octet of a record waits for the trailer. Otherwise a program might close before that
 * came, and its kernel would reset the connection.
 */
#include "preload/stream/opener.h"

#include "preload/base/inlining.h"
#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/stream/fault.h"
#include "preload/stream/held.h"
#include "preload/stream/holders.h"
#include "preload/stream/queue.h"
#include "preload/stream/receiver.h"

ENCRYPTION_OWNER(opener);

enum {
    EMPTY_RECORD_SIZE = RECORD_FRAME_MIN + RECORD_OVERHEAD,
    READ_MAX = 14 * RECORD_SIZE_MAX, /* with a held record, it fits a scratch buffer that is kept */
};

static struct key *key_of(const struct sock *sock)
{
    return &sock->keys->of[KEY_RECEIVE];
}

static bool has_failed(const struct sock *sock)
{
    return receiver_deframer(sock)->fault;
}

/* If another thread has closed the socket, `fd` may be another's by now. */
static ssize_t fail(struct sock *sock, int fd, enum framing_fault fault)
{
    receiver_fail(sock, fault);
    return key_of(sock)->wiped ? -EBADF : receiver_conclude(sock, fd, 1);
}

ssize_t opener_conclude(struct sock *sock, int fd, ssize_t result)
{
    const struct shared_encryption *encryption = sock_encryption(sock);

    if (result != 0 || sock->shared->ended)
        return receiver_conclude(sock, fd, result);
    if (encryption->held.size > 0)
        return fail(sock, fd, FRAMING_TRUNCATED);
    if (encryption->session.verifies_end && !encryption->opener.place.ended)
        return fail(sock, fd, FRAMING_NO_END);
    return 0;
}

struct record_frame opener_front(const struct sock *sock)
{
    struct record_frame frame = sock->held->frame;

    bytes_take(&frame.payload, sock_encryption(sock)->opener.payload_done);
    return frame;
}

static struct lookahead look_from(struct wire wire, struct record_place place, struct bytes taken)
{
    return (struct lookahead){.wire = wire,
                              .place = place,
                              .taken = taken,
                              .peek_max = process_is_sandboxed() ? 0 : SIZE_MAX};
}

struct lookahead opener_look_past_front(struct sock *sock, int fd)
{
    struct record_place place =
        record_place_after(sock_encryption(sock)->opener.place, sock->held->frame.signals);
    struct lookahead ahead = look_from(wire_of(sock, fd), place, (struct bytes){0});

    ahead.offset = RECORD_TRAILER_SIZE;
    return ahead;
}

bool opener_front_has_mark(struct sock *sock, int fd)
{
    struct record_frame front = opener_front(sock);

    if (!(front.signals & RECORD_URGENT) ||
        lookahead_finds_urgent(opener_look_past_front(sock, fd)))
        return false;
    /* Remembered, because the kernel drops an urgent octet that is overtaken at the mark. */
    if (front.payload.size == 1)
        writable_opener(sock)->at_mark = true;
    return true;
}

bool opener_is_past_mark(const struct sock *sock, int fd)
{
    return sock_encryption(sock)->opener.past_mark && !(poll_now(fd, POLLPRI) & POLLPRI);
}

void opener_note_urgent_taken(struct sock *sock, uint64_t number, bool at_mark)
{
    writable_opener(sock)->urgent_taken = number + 1;
    writable_opener(sock)->past_mark = at_mark;
}

/* 1, or as fail does, or -ENOBUFS if the program has to take options first. */
static ssize_t take_options(struct sock *sock, int fd, struct bytes list)
{
    struct shared_opener *opener = writable_opener(sock);
    size_t size = list.size;
    struct deframed item = {.offset = receiver_deframer(sock)->offset};

    bytes_take(&list, opener->options_done);
    for (; option_next(&list, &item.option); opener->options_done = (uint16_t)(size - list.size)) {
        if (crypto_option_of(&item.option) || option_is_outer_only(&item.option))
            continue;
        if (mode_switch_decode(&item.option) == SWITCH_CONFIRM)
            return fail(sock, fd, FRAMING_BAD_RECORD);
        if (receiver_keeps_options(sock) && !queue_has_room(sock, 0))
            return -ENOBUFS;
        receiver_take_option(sock, &item);
    }
    return has_failed(sock) ? fail(sock, fd, receiver_deframer(sock)->fault) : 1;
}

static void deliver(struct receiving *call, struct bytes payload)
{
    if (!(call->flags & MSG_TRUNC))
        span_write(&call->into, payload);
    call->done += payload.size;
    receiver_count_payload(call->sock, payload.size);
}

/* A record's trailer has been taken, and `later` with it. */
static void finish(struct receiving *call, struct record_frame frame, struct bytes later)
{
    struct shared_opener *opener = writable_opener(call->sock);

    opener->place = record_place_after(opener->place, frame.signals);

    bool drops_last =
        (frame.signals & RECORD_URGENT) && frame.payload.size > 0 &&
        !call->sock->shared->choices.urgent_inline &&
        (opener->at_mark ||
         !lookahead_finds_urgent(look_from(wire_of(call->sock, call->fd), opener->place, later)));
    deliver(call, bytes_take(&frame.payload,
                             size_min(frame.payload.size - drops_last, call->size - call->done)));
    receiver_count_payload(call->sock, frame.payload.size);
    opener->options_done = opener->payload_done = 0;
    opener->at_mark = false;
}

/* Opens each whole record where it lies, and holds the rest. */
static ssize_t absorb(struct receiving *call, uint8_t *octets, size_t size)
{
    struct sock *sock = call->sock;
    struct record_frame frame;

    for (size_t whole; (whole = record_size((struct bytes){octets, size})) && whole <= size;) {
        if (whole == RECORD_MALFORMED ||
            !record_open(key_of(sock), &sock_encryption(sock)->opener.place, octets,
                         octets + RECORD_HEADER_SIZE, &frame))
            return fail(sock, call->fd, FRAMING_BAD_RECORD);

        ssize_t result = frame.options.size ? take_options(sock, call->fd, frame.options) : 1;
        if (has_failed(sock))
            return result;
        octets += whole;
        size -= whole;
        finish(call, frame, (struct bytes){octets, size});
    }
    return held_set(sock, (struct bytes){octets, size}) ? 1
                                                        : fail(sock, call->fd, FRAMING_STATE_LOST);
}

/* Sets `*drained` if the kernel had less than `size`. A read stops at an urgent mark, too. */
static ssize_t fetch(struct receiving *call, size_t size, bool *drained)
{
    struct sock *sock = call->sock;
    bool has_front = sock->held && sock->held->opened;
    struct bytes held = has_front ? (struct bytes){0} : held_octets(sock);
    uint8_t *octets = scratch_take(held.size + size);

    if (!octets)
        return -ENOMEM;

    ssize_t arrived = receiving_read(call, &(struct iovec){octets + held.size, size}, 1);
    ssize_t result;
    if (arrived <= 0) {
        result = opener_conclude(sock, call->fd, arrived);
    } else if (has_front) {
        struct bytes later = {octets + RECORD_TRAILER_SIZE, (size_t)arrived - RECORD_TRAILER_SIZE};

        finish(call, opener_front(sock), later);
        result = absorb(call, octets + RECORD_TRAILER_SIZE, later.size);
    } else {
        bytes_put(octets, held);
        result = absorb(call, octets, held.size + (size_t)arrived);
    }
    *drained = arrived > 0 && (size_t)arrived < size && !sock->held;
    scratch_give(octets);
    return result;
}

/* How much may be taken from the start of a record. Options may need to wait for the program. */
static size_t reach(const struct receiving *call, size_t room)
{
    return receiver_keeps_options(call->sock) ? EMPTY_RECORD_SIZE - RECORD_TRAILER_SIZE
                                              : size_min(room + EMPTY_RECORD_SIZE, READ_MAX);
}

/* Opens the held record, if all but its trailer has come, and takes its options. */
static ssize_t open_front(struct sock *sock, int fd)
{
    if (!sock->keys)
        return -ENOKEY;
    if (!held_load(sock))
        return fail(sock, fd, FRAMING_STATE_LOST);

    struct held_record *held = sock->held;
    struct bytes octets = held_octets(sock);
    if (!held || octets.size + RECORD_TRAILER_SIZE != record_size(octets))
        return 1;
    if (!held->opened && !record_open(key_of(sock), &sock_encryption(sock)->opener.place,
                                      held->octets, held->octets + octets.size, &held->frame))
        return fail(sock, fd, FRAMING_BAD_RECORD);
    held->opened = true;
    return take_options(sock, fd, held->frame.options);
}

static ssize_t continue_record(struct receiving *call, bool *drained)
{
    struct bytes held = held_octets(call->sock);
    size_t size = record_size(held);
    size_t end = reach(call, call->size - call->done);

    if (size > end)
        end = size - RECORD_TRAILER_SIZE;
    return end > held.size ? fetch(call, end - held.size, drained)
                           : fail(call->sock, call->fd, FRAMING_STATE_LOST);
}

static ssize_t read_front(struct receiving *call, bool *drained)
{
    struct sock *sock = call->sock;
    struct bytes payload = opener_front(sock).payload;
    size_t room = call->size - call->done;
    bool marked = opener_front_has_mark(sock, call->fd);

    if (call->size == 0)
        return fetch(call, RECORD_TRAILER_SIZE, drained);
    if (marked && payload.size == 1 && call->done > 0)
        return 0;
    if (payload.size > room || (marked && payload.size > 1)) {
        struct bytes part = bytes_take(&payload, size_min(room, payload.size - 1));

        deliver(call, part);
        writable_opener(sock)->payload_done += (uint16_t)part.size;
        writable_opener(sock)->at_mark = marked && payload.size == 1;
        return 1;
    }
    room -= payload.size;
    return fetch(call, RECORD_TRAILER_SIZE + (room > 0 ? reach(call, room) : 0), drained);
}

static bool has_front(const struct sock *sock)
{
    return sock->held && sock->held->opened;
}

/* All that is left of the front record is an urgent octet, which a later one has displaced. */
static bool has_lost_mark(struct sock *sock, int fd)
{
    return sock_encryption(sock)->opener.at_mark && !sock->shared->choices.urgent_inline &&
           !opener_front_has_mark(sock, fd);
}

/* With no room, it stops at the first payload. */
static ssize_t take_records(struct receiving *call)
{
    struct sock *sock = call->sock;

    for (size_t idle = 0; !has_failed(sock);) {
        size_t before = call->done;
        bool drained = false;
        ssize_t result = open_front(sock, call->fd);

        if (result < 0 || has_failed(sock))
            return result;
        if (call->size == 0 && has_front(sock) && opener_front(sock).payload.size > 0 &&
            !has_lost_mark(sock, call->fd))
            return 1;
        result = has_front(sock) ? read_front(call, &drained) : continue_record(call, &drained);
        if (result <= 0 || has_failed(sock))
            return result;
        if (call->size > 0 && call->done == call->size)
            return 0;
        idle += call->done == before ? RECEIVER_STEP : 0;
        if ((drained && call->done > before) || idle > RECEIVER_OVERHEAD_MAX)
            return -EAGAIN;
    }
    return 1;
}

/*
 * A program that has read all that FIONREAD counted may now wait for an edge. Part of a record is
 * not counted, and left in the kernel it can pin enough memory to keep the window shut.
 */
static void take_uncounted(struct sock *sock, int fd)
{
    if (receiver_deframer(sock)->offset == sock_encryption(sock)->count.end &&
        wire_unread(wire_of(sock, fd)) > 0)
        stream_keep_error(sock, opener_skim(sock, fd));
}

APART ssize_t opener_read(struct receiving *call)
{
    if (!(call->flags & MSG_TRUNC) && span_is_null(call->into, call->size - call->done))
        return -EFAULT;
    holders_join(call->sock, call->fd);
    writable_opener(call->sock)->past_mark = false;
    if (call->done >= call->size)
        return 0;

    ssize_t result = take_records(call);
    if (result == 0 && call->done == call->size)
        take_uncounted(call->sock, call->fd);
    return result;
}

ssize_t opener_skim(struct sock *sock, int fd)
{
    return take_records(&(struct receiving){.sock = sock, .fd = fd});
}

ssize_t opener_pass_mark(struct sock *sock, int fd)
{
    bool drained;

    return fetch(&(struct receiving){.sock = sock, .fd = fd}, RECORD_TRAILER_SIZE, &drained);
}
