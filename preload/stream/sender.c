#include "preload/stream/sender.h"

#include "preload/base/inlining.h"
#include "preload/base/memory.h"
#include "preload/base/sys.h"
#include "preload/state/log.h"
#include "preload/stream/fault.h"
#include "preload/stream/holders.h"
#include "preload/stream/journal.h"
#include "preload/stream/sealer.h"
#include "preload/stream/switching.h"
#include "preload/stream/unsent.h"

SHARED_OWNER(sender);

enum {
    FINISH_WAIT_MS = 1000, /* for room for the rest of a head, as a FIN inside it is an error */
};

void sender_opened(struct sock *sock, struct framer framer, enum switch_message message)
{
    writable_sender(sock)->framer = framer;
    switching_sent(sock, message);
}

void sender_sent(struct sock *sock, size_t size)
{
    framer_sent(&writable_sender(sock)->framer, size);
}

void sender_release_if_bare(struct sock *sock)
{
    if (sock->shared->sender.framer.last_frame && sock->shared->unsent.size == 0)
        writable_sender(sock)->bare = true;
}

RARE static bool recover(struct sock *sock, int fd)
{
    const struct shared_journal *journal = &sock->shared->journal;

    if (!journal->open)
        return true;

    ssize_t sent = journal_recover(sock, fd);
    if (sent < 0)
        return false;
    if (sent > 0) {
        sender_opened(sock, journal->opened, journal->message);
        unsent_drop(sock, SIZE_MAX);
        if (sock->shared->encrypted)
            sealer_recover(sock);
        sender_sent(sock, (size_t)sent - journal->head_size);
    }
    journal_end(sock, sent);
    return true;
}

void sender_lock(struct sock *sock, int fd)
{
    if (!sock_lock(sock, LOCK_SENDER) && !recover(sock, fd))
        stream_reset(sock, fd, FRAMING_STATE_LOST);
}

/* A deferred connect's first write, which the daemon did not take. */
static bool frame_first_write(struct sock *sock)
{
    struct framer *framer = &writable_sender(sock)->framer;
    size_t size = sock->shared->unsent.size;
    uint8_t *framed = scratch_take(2 * size + FRAME_HEAD_EXTRA);

    if (!framed)
        return false;

    struct bytes payload = {framed + size + FRAME_HEAD_EXTRA, size};
    bool read = unsent_copy(sock, framed + size + FRAME_HEAD_EXTRA);
    uint8_t *end = framed;
    while (payload.size > 0) {
        if (framer_room(framer) == 0)
            end += framer_open(framer, &(struct frame){.payload_size = payload.size}, end);

        struct bytes run = bytes_take(&payload, framer_room(framer));
        end = bytes_put(end, run);
        framer_sent(framer, run.size);
    }

    bool kept = read && unsent_set(sock, (struct bytes){framed, (size_t)(end - framed)});
    scratch_give(framed);
    return kept;
}

void sender_start(struct sock *sock, int fd, const struct stream_start *start)
{
    const struct shared_socket *shared = sock->shared;
    bool last = start->switch_message == SWITCH_CONFIRM;

    sender_opened(sock, (struct framer){start->bare, start->shifted, last}, start->switch_message);
    if (last)
        log_event("switch", shared, "direction", "send");
    if (shared->unsent.size > 0 && (shared->encrypted || !frame_first_write(sock))) {
        unsent_drop(sock, SIZE_MAX);
        stream_reset(sock, fd, FRAMING_STATE_LOST);
    }
    stream_flush(sock, fd);
    writable_sender(sock)->bare = last && shared->unsent.size == 0;
}

bool stream_flush(struct sock *sock, int fd)
{
    if (sock->shared->unsent.size == 0)
        return true;
    sender_lock(sock, fd);
    int result = unsent_flush(sock, fd);
    sock_unlock(sock, LOCK_SENDER);

    if (result == -ECONNRESET || result == -ETIMEDOUT)
        sock_set_error(sock, -result);
    return result != -EAGAIN;
}

void stream_drain(struct sock *sock, int fd)
{
    int64_t deadline = 0;

    while (!stream_flush(sock, fd)) {
        if (deadline == 0)
            deadline = deadline_after_ms(FINISH_WAIT_MS);
        if (!poll_until(fd, POLLOUT, deadline) || clock_now() > deadline)
            return;
    }
}

void stream_finish_sending(struct sock *sock, int fd)
{
    stream_drain(sock, fd);
    if (!peer_wants_end(sock))
        return;
    sender_lock(sock, fd);
    sealer_end(sock, fd);
    sock_unlock(sock, LOCK_SENDER);
    stream_drain(sock, fd);
}
