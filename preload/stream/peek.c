#include "preload/stream/peek.h"

#include "preload/base/inlining.h"
#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/stream/fault.h"
#include "preload/stream/lock.h"
#include "preload/stream/read.h"
#include "preload/stream/receiver.h"
#include "preload/stream/record_peek.h"
#include "preload/stream/relayed.h"
#include "preload/stream/urgent.h"
#include "preload/stream/wire.h"

SHARED_OWNER(true_wakes);

enum {
    TRUSTED_WAKES = 32,
};

static void walk(const struct sock *sock, struct bytes octets, struct survey *survey)
{
    struct deframer copy = *receiver_deframer(sock);
    struct span out = survey->out ? *survey->out : (struct span){0};
    struct deframed item;
    size_t skip = survey->skip;

    survey->found = 0;
    while (survey->found < survey->wanted && deframer_next(&copy, &octets, &item)) {
        skip -= bytes_take(&item.payload, skip).size;
        item.payload.size = size_min(item.payload.size, survey->wanted - survey->found);
        span_write(&out, item.payload);
        survey->found += item.payload.size;
    }
}

/* Peeks further and further, until it has enough or has seen all. Returns the octets seen. */
static ssize_t take_survey(struct sock *sock, int fd, struct survey *survey)
{
    uint8_t small[RECEIVER_STEP];
    size_t size = survey->skip + survey->wanted + FRAME_JUMBO_HEADER_SIZE;

    if (size > sizeof small) {
        int unread = wire_unread(wire_of(sock, fd));

        size = unread < 0 ? sizeof small : size_min(2 * size, (size_t)unread + 1);
    }
    for (;; size *= 4) {
        uint8_t *octets = size <= sizeof small ? small : scratch_take(size);
        ssize_t seen =
            octets ? wire_read(wire_of(sock, fd), (struct iovec){octets, size}, MSG_PEEK) : -ENOMEM;

        if (seen > 0 && survey->past_mark && seen < wire_unread(wire_of(sock, fd)))
            seen += (ssize_t)wire_peek_from(wire_of(sock, fd), (struct iovec){octets, size},
                                            (size_t)seen);
        if (seen > 0)
            walk(sock, (struct bytes){octets, (size_t)seen}, survey);
        if (octets != small)
            scratch_give(octets);
        if (seen < (ssize_t)size || survey->found == survey->wanted)
            return seen;
    }
}

static ssize_t look_at_records(struct sock *sock, int fd, struct survey *survey)
{
    ssize_t result = record_peek(sock, fd, survey);

    return result > 0 && receiver_deframer(sock)->fault ? read_after_fault(sock, fd) : result;
}

/* Returns the octets seen, or as recv does. Headers in front of the payload may be consumed. */
static ssize_t look(struct sock *sock, int fd, struct survey *survey)
{
    const struct deframer *deframer = receiver_deframer(sock);

    if (sock->shared->encrypted)
        return look_at_records(sock, fd, survey);
    if (deframer_payload_ahead(deframer) == 0 && !deframer->fault) {
        ssize_t result = take_survey(sock, fd, survey);

        if (result < 0 || survey->found > 0)
            return result;
        result = receiver_skim(sock, fd);
        if (result <= 0)
            return result;
    }
    if (deframer->fault)
        return sock->shared->status.error ? -sock_take_error(sock) : take_survey(sock, fd, survey);

    enum next_octet next = urgent_look(sock, fd);
    survey->at_mark = next == NEXT_URGENT && !sock->shared->choices.urgent_inline;
    if (survey->at_mark && survey->skip == 0)
        survey->skip = 1;
    return next == NEXT_NONE ? -EAGAIN : take_survey(sock, fd, survey);
}

/*
 * Has the kernel keep quiet until `missing` more octets come, lest a level-triggered wait spin on
 * what is there. False if it will not: more has come, the stream has ended, or the buffer is full.
 */
static bool await_more(struct sock *sock, int fd, size_t seen, size_t missing)
{
    if (!sock->shared->encrypted) {
        receiver_raise_low_water(sock, fd, seen + missing);
        return !poll_now(fd, POLLIN);
    }
    /* One octet may complete a record. */
    receiver_raise_low_water(sock, fd, seen + 1);
    return !poll_now(fd, POLLIN) || wire_unread(wire_of(sock, fd)) > (int)seen;
}

ssize_t peek_payload(struct sock *sock, int fd, struct span *out, size_t size, size_t target)
{
    size_t skip = sock->is_relay ? 0 : sock->shared->receiver.peek_offset;
    struct survey survey = {.skip = skip, .wanted = size, .out = out};
    ssize_t seen = look(sock, fd, &survey);

    if (seen > 0 && survey.found < target) {
        if (await_more(sock, fd, (size_t)seen, target - survey.found))
            return -EAGAIN;
        seen = look(sock, fd, &survey);
    }
    if (seen <= 0 || survey.found > 0)
        return seen <= 0 ? seen : (ssize_t)survey.found;
    return poll_now(fd, POLLRDHUP) ? 0 : -EAGAIN;
}

static int count_payload(struct sock *sock, int fd)
{
    const struct shared_socket *shared = sock->shared;
    int queued = wire_unread(wire_of(sock, fd));
    struct survey survey = {.wanted = (size_t)queued, .past_mark = shared->choices.urgent_inline};

    if (queued <= 0)
        return queued;
    receiver_reset_low_water(sock, fd);
    if (deframer_payload_ahead(receiver_deframer(sock)) >= survey.wanted && !shared->urgent &&
        poll_now(fd, POLLIN | POLLPRI) == POLLIN)
        return queued;
    stream_keep_error(sock, look(sock, fd, &survey));
    return survey.at_mark || (shared->urgent & URGENT_TAKEN) ? 0 : (int)survey.found;
}

int peek_count(struct sock *sock, int fd)
{
    receiver_lock(sock, fd);
    int count = relays_recall(sock, fd) < 0 ? 0
                : sock->shared->encrypted   ? record_peek_count(sock, fd)
                                            : count_payload(sock, fd);
    sock_unlock(sock, LOCK_RECEIVER);
    return count;
}

/* As recv, with no octets taken. */
static ssize_t check_payload(struct sock *sock, int fd)
{
    struct survey survey = {.wanted = (size_t)sock->shared->choices.low_water};

    if (process_is_sandboxed()) {
        ssize_t result = read_up_to_payload(sock, fd);

        return result <= 0 || poll_now(fd, POLLIN) ? result : -EAGAIN;
    }
    if (deframer_payload_ahead(receiver_deframer(sock)) > 0 && survey.wanted == 1) {
        enum next_octet next = urgent_look(sock, fd);

        if (next != NEXT_URGENT)
            return next == NEXT_NORMAL ? 1 : -EAGAIN;
    }

    ssize_t seen = look(sock, fd, &survey);
    if (seen <= 0 || survey.found == survey.wanted)
        return seen;
    return await_more(sock, fd, (size_t)seen, survey.wanted - survey.found) ? -EAGAIN : seen;
}

APART bool peek_readable(struct sock *sock, int fd)
{
    const struct shared_receiver *receiver = &sock->shared->receiver;

    receiver_lock(sock, fd);
    ssize_t result = sock_is_relayed(sock) ? relays_recall(sock, fd) : 0;
    if (result == 0)
        result = (receiver->bare && !sock_is_relayed(sock)) || receiver->deframer.fault
                     ? 1
                     : check_payload(sock, fd);
    stream_keep_error(sock, result);
    *writable_true_wakes(sock) =
        result == -EAGAIN ? 0 : size_min(sock->shared->true_wakes + 1, TRUSTED_WAKES);
    sock_unlock(sock, LOCK_RECEIVER);
    return result != -EAGAIN;
}

bool peek_is_trusted(const struct sock *sock)
{
    const struct shared_socket *shared = sock->shared;

    return shared->true_wakes == TRUSTED_WAKES && !shared->receiver.distrusted &&
           shared->flags.nonblocking && shared->choices.low_water == 1 &&
           !shared->receiver.raised_low_water && !shared->urgent && !sock_is_relayed(sock);
}
