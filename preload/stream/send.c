/*
 * A write is usually one system call, with the head gathered in front of the program's buffers.
 * The head promises all of the payload, so after a short write the frame stays open, and whatever
 * is written next continues it.
 */
#include "preload/stream/send.h"

#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/log.h"
#include "preload/share/loan.h"
#include "preload/stream/intake.h"
#include "preload/stream/journal.h"
#include "preload/stream/stream.h"
#include "preload/stream/unsent.h"

#include <inspace.h>
#include <limits.h>

enum {
    AUTO_QUIET_SIZE = 1 << 20, /* INSPACE_MODE=auto */
};

static ssize_t write_in_sandbox(const struct sending *call, struct bytes head, size_t size)
{
    uint8_t joined[PIPE_BUF];
    struct span from = call->from;

    if (head.size >= sizeof joined)
        return send_now(call->sock, call->fd, head, 0);
    size = size_min(size, sizeof joined - head.size);
    span_read(&from, bytes_put(joined, head), size);
    return send_now(call->sock, call->fd, (struct bytes){joined, head.size + size}, 0);
}

/* Sets `*offered` to the payload that the kernel was asked to take. */
static ssize_t write_gathered(const struct sending *call, struct bytes head, size_t *offered)
{
    struct iovec pieces[1 + SPAN_PIECES_MAX];
    struct span from = call->from;
    size_t count = SPAN_PIECES_MAX;
    int flags = (call->flags & ~MSG_FASTOPEN) | MSG_DONTWAIT | MSG_NOSIGNAL;

    if (process_is_sandboxed() && !(call->flags & MSG_OOB)) {
        ssize_t sent = write_in_sandbox(call, head, *offered);

        if (sent == PIPE_BUF && head.size < PIPE_BUF)
            *offered = PIPE_BUF - head.size;
        return sent;
    }
    pieces[0] = (struct iovec){(void *)head.data, head.size};
    *offered = span_take(&from, *offered, pieces + 1, &count);
    if (call->done + *offered < call->size)
        flags = (flags & ~(MSG_OOB | MSG_EOR)) | MSG_MORE;

    struct msghdr message = {.msg_iov = pieces,
                             .msg_iovlen = 1 + count,
                             .msg_control = call->control.iov_base,
                             .msg_controllen = call->control.iov_len};
    return kernel(sendmsg, call->fd, &message, flags);
}

/* A short write means that the kernel is full. */
static ssize_t count_payload(struct sending *call, size_t sent, size_t offered)
{
    struct shared_socket *shared = call->sock->shared;

    framer_sent(&shared->sender.framer, sent);
    span_skip(&call->from, sent);
    call->done += sent;
    /* Each system call with this flag takes a completion number, and the program counts one. */
    if (sent > 0)
        call->flags &= ~MSG_ZEROCOPY;
    if (shared->choices.mode == INSPACE_MODE_AUTO)
        shared->sender.quiet += sent;
    return sent < offered ? -EAGAIN : 1;
}

static ssize_t continue_frame(struct sending *call, size_t room)
{
    size_t offered = size_min(room, call->size - call->done);

    journal_begin(call->sock, call->fd, 0, call->sock->shared->sender.framer, SWITCH_NONE);
    ssize_t sent = call->carry ? call->carry(call, offered)
                               : write_gathered(call, (struct bytes){0}, &offered);
    ssize_t result = sent <= 0 ? sent : count_payload(call, (size_t)sent, offered);
    journal_end(call->sock, sent);
    return result;
}

/* Ours ride only ahead of payload: a frame that nobody reads would make the peer's close reset. */
static enum switch_message switch_due(const struct sending *call)
{
    struct shared_socket *shared = call->sock->shared;

    if (call->size == 0 || call->options.size + MODE_SWITCH_SIZE > OPTIONS_MAX_SIZE)
        return SWITCH_NONE;
    if (shared->choices.mode == INSPACE_MODE_AUTO && call->options.size == 0 &&
        shared->sender.quiet + shared->receiver.quiet >= AUTO_QUIET_SIZE)
        shared->mode_switch.wanted = true;
    return mode_switch_due(&shared->mode_switch);
}

static void commit_frame(struct sending *call, const struct frame *frame, struct framer framer)
{
    struct shared_socket *shared = call->sock->shared;

    shared->sender.framer = framer;
    mode_switch_sent(&shared->mode_switch, frame->switch_message);
    if (framer.last_frame)
        log_event("switch", shared, "direction", "send");
    if (call->options.size > 0)
        shared->sender.quiet = shared->receiver.quiet = 0;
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
    struct frame frame = {call->options, switch_due(call), call->size - call->done};
    struct framer framer = call->sock->shared->sender.framer;
    struct bytes head = {buffer, framer_open(&framer, &frame, buffer)};

    /* A head must never be the urgent octet, nor be pinned for zero-copy sending. */
    bool apart = call->carry || (call->flags & (MSG_OOB | MSG_ZEROCOPY));
    size_t offered = apart ? 0 : frame.payload_size;

    journal_begin(call->sock, call->fd, head.size, framer, frame.switch_message);
    ssize_t sent = apart ? send_now(call->sock, call->fd, head, call->size > 0 ? MSG_MORE : 0)
                         : write_gathered(call, head, &offered);
    if (sent > 0)
        commit_frame(call, &frame, framer);
    ssize_t result = sent <= 0 ? sent : count_head(call, head, (size_t)sent, offered);
    journal_end(call->sock, sent);
    return result;
}

static ssize_t step(struct sending *call)
{
    struct shared_sender *sender = &call->sock->shared->sender;
    size_t room = framer_room(&sender->framer);
    uint8_t small[FRAME_HEAD_EXTRA];

    if (call->options.size > 0 && room > 0)
        return sender->framer.last_frame ? -EOPNOTSUPP : -EBUSY;

    ssize_t result = unsent_flush(call->sock, call->fd);
    if (result < 0 || (call->done == call->size && call->options.size == 0))
        return result;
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
    struct shared_sender *sender = &call->sock->shared->sender;
    ssize_t result;

    if (sock_is_lent(call->sock) && !call->sock->lends && loans_flush(call->sock, call->fd) < 0)
        return -EAGAIN;
    sender_lock(call->sock, call->fd);
    do
        result = step(call);
    while (result > 0);
    if (sender->framer.last_frame && sender->unsent_size == 0)
        sender->bare = true;
    shared_unlock(&sender->lock);
    return result;
}

ssize_t stream_send(struct sending *call)
{
    bool blocking = !(call->flags & MSG_DONTWAIT) && !call->sock->shared->nonblocking;
    bool has_options = call->options.size > 0;
    ssize_t result;

    while ((result = attempt(call)) == -EAGAIN && blocking) {
        struct pollfd writable = {.fd = call->fd, .events = POLLOUT};

        call->sleeper.progressed = call->done > 0;
        result = sleeper_wait(&call->sleeper, call->sock, call->fd, &writable, 1);
        if (result < 0)
            break;
    }
    if (call->done > 0 || (has_options && call->options.size == 0)) {
        if (result != -EPIPE && !call->carry)
            intake_keep_error(call->sock, result);
        return (ssize_t)call->done;
    }
    /* Raised here, so that its default action does not kill us with the lock held. */
    if (result == -EPIPE && !(call->flags & MSG_NOSIGNAL) && !process_is_sandboxed())
        kernel(tgkill, process_id(), kernel(gettid, 0), SIGPIPE);
    return result;
}
