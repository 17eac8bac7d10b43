#include "preload/stream/stream.h"

#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/log.h"
#include "preload/open/daemon.h"
#include "preload/store.h"
#include "preload/stream/intake.h"
#include "preload/stream/journal.h"
#include "preload/stream/unsent.h"
#include "preload/stream/urgent.h"

enum {
    FINISH_WAIT_MS = 1000, /* for room for the rest of a head, as a FIN inside it is an error */
};

/* Logs a list, and copies the options in it that are for programs. */
static uint16_t keep_options(const struct shared_socket *shared, const char *place,
                             struct bytes list, uint8_t *out)
{
    struct tcp_option option;
    uint8_t *end = out;

    while (option_next(&list, &option)) {
        if (option_is_outer_only(&option) || option_is_reserved(&option))
            continue;
        log_option(shared, place, 0, &option);
        if (out)
            end = option_put(end, option.kind, option.data);
    }
    return (uint16_t)(end - out);
}

static void keep_peer_options(struct sock *sock, const struct reply *reply)
{
    struct shared_socket *shared = sock->shared;
    struct bytes suffix = {reply->options,
                           (size_t)reply->head.prefix_size + reply->head.suffix_size};
    bool small = suffix.size <= sizeof shared->peer_options;
    uint8_t *kept = small ? shared->peer_options : scratch_take(suffix.size);
    struct bytes prefix = bytes_take(&suffix, reply->head.prefix_size);

    shared->peer_prefix_size = keep_options(shared, "prefix", prefix, kept);
    shared->peer_suffix_size =
        keep_options(shared, "suffix", suffix, kept ? kept + shared->peer_prefix_size : NULL);
    if (small)
        return;

    struct bytes both = {kept, (size_t)shared->peer_prefix_size + shared->peer_suffix_size};
    if (kept && both.size <= sizeof shared->peer_options)
        bytes_put(shared->peer_options, both);
    shared->peer_options_lost = !kept || (both.size > sizeof shared->peer_options &&
                                          !store_write(sock, SHELF_PEER_OPTIONS, 0, both));
    scratch_give(kept);
}

bool stream_peer_options(const struct sock *sock, size_t offset, void *out, size_t size)
{
    const struct shared_socket *shared = sock->shared;

    if (shared->peer_options_lost)
        return false;
    if ((size_t)shared->peer_prefix_size + shared->peer_suffix_size > sizeof shared->peer_options)
        return store_read(sock, SHELF_PEER_OPTIONS, offset, out, size);
    bytes_put(out, (struct bytes){shared->peer_options + offset, size});
    return true;
}

static void start_receiving(struct sock *sock, int fd, const struct stream_start *start)
{
    struct shared_socket *shared = sock->shared;

    deframer_start(&shared->receiver.deframer, start->payload, start->bare, start->shifted);
    mode_switch_received(&shared->mode_switch, start->switch_message);
    if (start->switch_message == SWITCH_CONFIRM) {
        shared->receiver.deframer.last_frame = true;
        shared->receiver.bare = true;
        log_event("switch", shared, "direction", "receive");
        return;
    }
    /* The kernel must not skip an urgent octet unseen, nor count headers toward a low water. */
    socket_set(fd, SOL_SOCKET, SO_OOBINLINE, 1);
    if (shared->choices.low_water > 1)
        socket_set(fd, SOL_SOCKET, SO_RCVLOWAT, 1);
    if (shared->choices.peeks_onward)
        socket_set(fd, SOL_SOCKET, SO_PEEK_OFF, -1);
}

/* A deferred connect's first write, which the daemon did not take. */
static bool frame_first_write(struct sock *sock)
{
    struct framer *framer = &sock->shared->sender.framer;
    size_t size = sock->shared->sender.unsent_size;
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

static void start_sending(struct sock *sock, int fd, const struct stream_start *start)
{
    struct shared_socket *shared = sock->shared;
    bool last = start->switch_message == SWITCH_CONFIRM;

    shared->sender.framer = (struct framer){start->bare, start->shifted, last};
    mode_switch_sent(&shared->mode_switch, start->switch_message);
    if (last)
        log_event("switch", shared, "direction", "send");
    if (shared->sender.unsent_size > 0 && !frame_first_write(sock))
        stream_reset(sock, fd, FRAMING_STATE_LOST);
    stream_flush(sock, fd);
    shared->sender.bare = last && shared->sender.unsent_size == 0;
}

void stream_start(struct sock *sock, int fd, const char *event, const struct reply *reply)
{
    struct shared_socket *shared = sock->shared;

    shared->reason = REASON_NONE;
    shared->mode_switch.keep_framed = shared->choices.keep_framed;
    shared->mode_switch.wanted = shared->choices.mode == INSPACE_MODE_HANDSHAKE;
    log_outcome(event, shared, REASON_NONE, 0);
    keep_peer_options(sock, reply);
    start_receiving(sock, fd, &reply->head.received);
    start_sending(sock, fd, &reply->head.sent);
    shared->phase = PHASE_UPGRADED;
}

/* A reader that died may have taken headers with it, and they were our place in the stream. */
void receiver_lock(struct sock *sock, int fd)
{
    if (!shared_lock(&sock->shared->receiver.lock)) {
        sock->shared->receiver.deframer.fault = FRAMING_STATE_LOST;
        stream_reset(sock, fd, FRAMING_STATE_LOST);
    }
    if (sock->shared->receiver.urgent)
        urgent_catch_up(sock, fd);
}

void sender_lock(struct sock *sock, int fd)
{
    if (!shared_lock(&sock->shared->sender.lock) && !journal_recover(sock, fd))
        stream_reset(sock, fd, FRAMING_STATE_LOST);
}

void stream_reset(struct sock *sock, int fd, enum framing_fault fault)
{
    log_event("fault", sock->shared, "cause", framing_fault_name(fault));
    sock->shared->receiver.ended = true;
    if (!process_is_sandboxed()) {
        socket_disconnect(fd);
        kernel(shutdown, fd, SHUT_RDWR);
    }
    if (!(poll_now(fd, 0) & POLLERR))
        sock->shared->error = ECONNRESET;
}

void stream_release_receiver(struct sock *sock, int fd)
{
    const struct choices *choices = &sock->shared->choices;

    if (!process_is_sandboxed()) {
        socket_set(fd, SOL_SOCKET, SO_OOBINLINE, choices->urgent_inline);
        socket_set(fd, SOL_SOCKET, SO_RCVLOWAT, choices->low_water);
        if (choices->peeks_onward)
            socket_set(fd, SOL_SOCKET, SO_PEEK_OFF, (int)choices->peek_offset);
    }
    sock->shared->receiver.raised_low_water = 0;
    sock->shared->receiver.bare = true;
}

bool stream_flush(struct sock *sock, int fd)
{
    if (sock->shared->sender.unsent_size == 0)
        return true;
    sender_lock(sock, fd);
    int result = unsent_flush(sock, fd);
    shared_unlock(&sock->shared->sender.lock);

    if (result == -ECONNRESET || result == -ETIMEDOUT)
        sock->shared->error = -result;
    return result != -EAGAIN;
}

void stream_finish_sending(struct sock *sock, int fd)
{
    int64_t deadline = 0;

    while (!stream_flush(sock, fd)) {
        if (deadline == 0)
            deadline = deadline_after_ms(FINISH_WAIT_MS);
        if (!poll_until(fd, POLLOUT, deadline) || clock_now() > deadline)
            return;
    }
}

void stream_closing(struct sock *sock, int fd)
{
    stream_finish_sending(sock, fd);
    if (sock->shared->receiver.bare)
        return;

    /* Unread octets make close reset the connection, and these are not the program's doing. */
    receiver_lock(sock, fd);
    bool wanted = sock->shared->choices.wants_options;
    sock->shared->choices.wants_options &= sock_is_shared(sock);
    intake_keep_error(sock, intake_skim(sock, fd));
    sock->shared->choices.wants_options = wanted;
    shared_unlock(&sock->shared->receiver.lock);
}

void stream_abandon(struct sock *sock, int fd)
{
    receiver_lock(sock, fd);
    stream_release_receiver(sock, fd);
    sock->shared->reason = REASON_UNSUPPORTED_SOCKET;
    sock->shared->phase = PHASE_ORDINARY;
    shared_unlock(&sock->shared->receiver.lock);
}
