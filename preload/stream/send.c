/*
 * A write is usually one system call, with the head gathered in front of the program's buffers.
 * The head promises all of the payload, so after a short write the frame stays open, and whatever
 * is written next continues it.
 */
#include "preload/stream/send.h"

#include "preload/base/memory.h"
#include "preload/base/signals.h"
#include "preload/state/log.h"
#include "preload/stream/fault.h"
#include "preload/stream/journal.h"
#include "preload/stream/nagle.h"
#include "preload/stream/relayed.h"
#include "preload/stream/sealer.h"
#include "preload/stream/sender.h"
#include "preload/stream/switching.h"
#include "preload/stream/unsent.h"
#include "proto/crypto/options.h"

/* Lowers `*offered` to the payload that the kernel was asked to take. */
static ssize_t write_frame(struct sending *call, struct bytes head, size_t *offered)
{
    struct wire_output output = {
        .head = head,
        .payload = call->from,
        .file = call->file,
        .size = *offered,
        .call_size = call->size - call->done,
        .flags = call->flags,
        .control = call->control,
    };
    ssize_t sent = wire_write(wire_of(call->sock, call->fd), &output);

    call->flags = output.flags;
    *offered = output.size;
    return sent;
}

/* A short write means that the kernel is full. */
static ssize_t count_payload(struct sending *call, size_t sent, size_t offered)
{
    sender_sent(call->sock, sent);
    span_skip(&call->from, sent);
    call->done += sent;
    /* Each system call with this flag takes a completion number, and the program counts one. */
    if (sent > 0)
        call->flags &= ~MSG_ZEROCOPY;
    switching_count_sent(call->sock, sent);
    return sent < offered ? -EAGAIN : 1;
}

static ssize_t continue_frame(struct sending *call, size_t room)
{
    size_t offered = size_min(room, call->size - call->done);

    journal_begin(call->sock, call->fd, 0, call->sock->shared->sender.framer, SWITCH_NONE);
    ssize_t sent = write_frame(call, (struct bytes){0}, &offered);
    ssize_t result = sent <= 0 ? sent : count_payload(call, (size_t)sent, offered);
    journal_end(call->sock, sent);
    return result;
}

static void commit_frame(struct sending *call, const struct frame *frame, struct framer framer)
{
    sender_opened(call->sock, framer, frame->switch_message);
    if (framer.last_frame)
        log_event("switch", call->sock->shared, "direction", "send");
    if (call->options.size > 0)
        switching_note_option(call->sock);
    call->options.size = 0;
}

static ssize_t count_head(struct sending *call, struct bytes head, size_t sent, size_t offered)
{
    size_t payload_sent = sent - bytes_take(&head, sent).size;

    if (head.size == 0)
        return count_payload(call, payload_sent, offered);
    if (!unsent_set(call->sock, head))
        stream_reset(call->sock, call->fd, FRAMING_STATE_LOST);
    return 1;
}

static ssize_t open_frame(struct sending *call, uint8_t *buffer)
{
    struct frame frame = {call->options, switching_due(call->sock, call->options.size, call->size),
                          call->size - call->done};
    struct framer framer = call->sock->shared->sender.framer;
    struct bytes head = {buffer, framer_open(&framer, &frame, buffer)};
    size_t offered = frame.payload_size;

    journal_begin(call->sock, call->fd, head.size, framer, frame.switch_message);
    ssize_t sent = write_frame(call, head, &offered);
    if (sent > 0)
        commit_frame(call, &frame, framer);
    ssize_t result = sent <= 0 ? sent : count_head(call, head, (size_t)sent, offered);
    journal_end(call->sock, sent);
    return result;
}

static ssize_t step(struct sending *call)
{
    const struct shared_sender *sender = &call->sock->shared->sender;
    size_t room = framer_room(&sender->framer);
    uint8_t small[FRAME_HEAD_EXTRA];

    if (call->options.size > 0 && room > 0)
        return sender->framer.last_frame ? -EOPNOTSUPP : -EBUSY;

    ssize_t result = unsent_flush(call->sock, call->fd);
    if (result < 0 || (call->done == call->size && !sending_has_options(call)))
        return result;
    if (call->sock->shared->encrypted)
        return sealer_send(call);
    if (room > 0)
        return continue_frame(call, room);
    if (call->options.size == 0)
        return open_frame(call, small);

    uint8_t *buffer = scratch_take(call->options.size + FRAME_HEAD_EXTRA);
    result = buffer ? open_frame(call, buffer) : -ENOMEM;
    scratch_give(buffer);
    return result;
}

/* 0 when there is no more to send. */
static ssize_t attempt(struct sending *call)
{
    ssize_t result;

    if (sock_is_relayed(call->sock) && !call->sock->is_relay &&
        relays_flush(call->sock, call->fd) < 0)
        return -EAGAIN;
    sender_lock(call->sock, call->fd);
    do
        result = step(call);
    while (result > 0);
    sender_release_if_bare(call->sock);
    sock_unlock(call->sock, LOCK_SENDER);
    return result;
}

static bool has_crypto_option(struct bytes list)
{
    struct tcp_option option;

    while (option_next(&list, &option))
        if (crypto_option_of(&option))
            return true;
    return false;
}

ssize_t stream_send(struct sending *call)
{
    bool blocking = !(call->flags & MSG_DONTWAIT) && !call->sock->shared->flags.nonblocking;
    bool has_options = sending_has_options(call);
    ssize_t result;

    if (call->sock->shared->encrypted && has_crypto_option(call->options))
        return -EINVAL;
    while ((result = attempt(call)) == -EAGAIN && blocking) {
        struct pollfd writable = {.fd = call->fd, .events = POLLOUT};

        call->sleeper.progressed = call->done > 0;
        result = sleeper_wait(&call->sleeper, call->sock, call->fd, &writable, 1);
        if (result < 0)
            break;
    }
    if (call->done > 0 || (has_options && !sending_has_options(call))) {
        if (call->sock->shared->encrypted)
            nagle_after_write(call->sock, call->fd, call->flags);
        if (result != -EPIPE && !call->file)
            stream_keep_error(call->sock, result);
        return (ssize_t)call->done;
    }
    /* Raised here, so that its default action does not kill us with the lock held. */
    if (result == -EPIPE)
        signals_raise_pipe(call->flags);
    return result;
}
