/*
 * A hand-off nearly always ends the call at once. It stays open while an echoed cookie awaits its
 * acknowledgement, as nothing else may be sent until then, and while the program's first write
 * waits for room in the socket.
 */
#include "daemon/client/hand_off.h"

#include "daemon/control/linger.h"

#include <errno.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

enum {
    ECHO_PATIENCE_MS = 8 * 1000, /* for four transmissions */
    REQUIRED_ECHO_PATIENCE_MS =
        32 * 1000, /* as long as our cookies last: the backlog may be full */
    WRITE_PATIENCE_MS = 120 * 1000,
    WAITING_DESCRIPTORS = 2,
    FRAMED_MAX = FIRST_WRITE_MAX + OPENING_OVERHEAD,
};

struct hand_off {
    struct connect *connect;
    int socket;
    struct control_reply reply;
    struct syn_data answer;
    struct opening opening;
    bool awaits_ack;
    struct bytes unwritten;
    struct encryption_reply encryption; /* with REPLY_ENCRYPTED */

    /* Only while it waits. */
    uint8_t *storage;
    int epoll; /* libuv would make the socket itself non-blocking, for the program too */
    uv_poll_t poll;
    uv_timer_t timer;
};

/* Whatever of the first write did not ride on the SYN-U. `out` has FRAMED_MAX octets. */
static void frame_payload(struct hand_off *hand_off, uint8_t *out)
{
    struct bytes payload = connect_payload(hand_off->connect);
    struct opening *opening = &hand_off->opening;

    if (hand_off->reply.type == REPLY_ENCRYPTED) /* what is unwritten is of the first frame */
        return;
    bytes_take(&payload, opening->sent.payload);
    if (hand_off->reply.type == REPLY_UPGRADED) {
        hand_off->unwritten = opening_put_payload(opening, payload, out);
    } else {
        hand_off->unwritten = (struct bytes){out, (size_t)(bytes_put(out, payload) - out)};
        opening->sent.payload = (uint32_t)payload.size;
    }
}

/* Returns 0 once all is written, EAGAIN, or why the connection has broken. */
static int write_payload(struct hand_off *hand_off)
{
    struct bytes *unwritten = &hand_off->unwritten;

    while (unwritten->size > 0) {
        ssize_t sent =
            send(hand_off->socket, unwritten->data, unwritten->size, MSG_DONTWAIT | MSG_NOSIGNAL);

        if (sent < 0)
            return errno;
        bytes_take(unwritten, (size_t)sent);
    }
    return 0;
}

static void reset_socket(const struct hand_off *hand_off)
{
    const struct sockaddr nowhere = {.sa_family = AF_UNSPEC};

    (void)connect(hand_off->socket, &nowhere, sizeof nowhere); /* this one tells the peer */
    repair_abandon(hand_off->socket, &hand_off->connect->facts);
}

/* Our copy is closed first, so that the program's close is the last. */
static void finish(struct hand_off *hand_off)
{
    close_foreign(hand_off->socket);
    hand_off->reply.sent = hand_off->opening.sent;
    hand_off->reply.received = hand_off->opening.received;
    connect_succeed(hand_off->connect, &hand_off->reply, &hand_off->answer,
                    hand_off->reply.type == REPLY_ENCRYPTED ? &hand_off->encryption : NULL);
}

static void free_hand_off(uv_handle_t *poll)
{
    struct hand_off *hand_off = poll->data;

    g_free(hand_off->storage);
    explicit_bzero(hand_off, sizeof *hand_off);
    g_free(hand_off);
}

static void close_poll(uv_handle_t *timer)
{
    struct hand_off *hand_off = timer->data;

    uv_close((uv_handle_t *)&hand_off->poll, free_hand_off);
    close(hand_off->epoll);
}

/* The memory lasts until the loop's next turn. */
static void stop_waiting(struct hand_off *hand_off)
{
    hand_off->connect->hand_off = NULL;
    user_refund(hand_off->connect->call->user, WAITING_DESCRIPTORS);
    uv_poll_stop(&hand_off->poll);
    uv_close((uv_handle_t *)&hand_off->timer, close_poll);
}

/* Resets the connection, and leaves the socket as it came. */
static void abort_hand_off(struct hand_off *hand_off)
{
    stop_waiting(hand_off);
    reset_socket(hand_off);
    close_foreign(hand_off->socket);
}

bool hand_off_has_written(const struct hand_off *hand_off)
{
    return !hand_off->awaits_ack;
}

static void give_up(const struct hand_off *hand_off, int error)
{
    if (hand_off_has_written(hand_off))
        connect_fail(hand_off->connect, REASON_HAND_OFF_FAILED, error);
    else
        connect_decline(hand_off->connect, REASON_COOKIE_REJECTED);
}

static void on_timeout(uv_timer_t *timer)
{
    give_up(timer->data, ETIMEDOUT);
}

static bool watch(struct hand_off *hand_off, int operation)
{
    struct epoll_event event = {.events = hand_off->awaits_ack ? 0 : EPOLLOUT};
    uint64_t echo_patience = connect_requires_upgrade(hand_off->connect->call)
                                 ? REQUIRED_ECHO_PATIENCE_MS
                                 : ECHO_PATIENCE_MS;

    uv_timer_start(&hand_off->timer, on_timeout,
                   hand_off->awaits_ack ? echo_patience : WRITE_PATIENCE_MS, 0);
    return epoll_ctl(hand_off->epoll, operation, hand_off->socket, &event) == 0;
}

static uint8_t *payload_storage(const struct hand_off *hand_off)
{
    return hand_off->storage + hand_off->answer.prefix.size + hand_off->answer.suffix.size;
}

static void on_ready(uv_poll_t *poll, int status, int events)
{
    struct hand_off *hand_off = poll->data;

    (void)status;
    (void)events;
    if (hand_off->awaits_ack) {
        if (!repair_take_ack(hand_off->socket)) { /* so the event was a reset */
            give_up(hand_off, ECONNRESET);
            return;
        }
        hand_off->awaits_ack = false;
        frame_payload(hand_off, payload_storage(hand_off));
        watch(hand_off, EPOLL_CTL_MOD);
    }

    int error = write_payload(hand_off);
    if (error == 0) {
        stop_waiting(hand_off);
        finish(hand_off);
    } else if (error != EAGAIN) {
        give_up(hand_off, error);
    }
}

/* Copies what `hand_off` points to into its own storage. */
static bool keep_octets(struct hand_off *hand_off)
{
    struct syn_data *answer = &hand_off->answer;
    uint8_t *storage = g_try_malloc(answer->prefix.size + answer->suffix.size + FRAMED_MAX);

    if (!storage)
        return false;
    bytes_put(bytes_put(bytes_put(storage, answer->prefix), answer->suffix), hand_off->unwritten);
    hand_off->storage = storage;
    answer->prefix.data = storage;
    answer->suffix.data = storage + answer->prefix.size;
    hand_off->unwritten.data = payload_storage(hand_off);
    return true;
}

/* NULL for want of resources. */
static struct hand_off *prepare_to_wait(const struct hand_off *begun)
{
    uv_loop_t *loop = begun->connect->call->user->users->loop;
    struct hand_off *hand_off = g_try_new(struct hand_off, 1);

    if (!hand_off)
        return NULL;
    *hand_off = *begun;
    hand_off->epoll = epoll_create1(EPOLL_CLOEXEC);
    if (hand_off->epoll >= 0 && keep_octets(hand_off) &&
        uv_poll_init(loop, &hand_off->poll, hand_off->epoll) == 0) {
        uv_timer_init(loop, &hand_off->timer);
        hand_off->poll.data = hand_off->timer.data = hand_off;
        return hand_off;
    }
    if (hand_off->epoll >= 0)
        close(hand_off->epoll);
    g_free(hand_off->storage);
    explicit_bzero(hand_off, sizeof *hand_off);
    g_free(hand_off);
    return NULL;
}

/* For one that is not waiting. */
static void abandon(const struct hand_off *hand_off, int error)
{
    reset_socket(hand_off);
    close_foreign(hand_off->socket);
    give_up(hand_off, error);
}

static void wait_for_socket(const struct hand_off *begun)
{
    struct connect *connect = begun->connect;
    struct user *user = connect->call->user;

    connect_end_handshake(connect, begun->reply.local.port);
    if (user_charge(user, WAITING_DESCRIPTORS)) {
        connect->hand_off = prepare_to_wait(begun);
        connect->abort_hand_off = abort_hand_off;
        if (!connect->hand_off)
            user_refund(user, WAITING_DESCRIPTORS);
    }
    if (!connect->hand_off)
        abandon(begun, ENOBUFS);
    else if (!watch(connect->hand_off, EPOLL_CTL_ADD))
        give_up(connect->hand_off, ENOBUFS);
    else
        uv_poll_start(&connect->hand_off->poll, UV_READABLE, on_ready);
}

static void deliver(struct hand_off *hand_off)
{
    static uint8_t framed[FRAMED_MAX];
    int error = EAGAIN;

    if (!hand_off->awaits_ack) {
        frame_payload(hand_off, framed);
        error = write_payload(hand_off);
    }
    if (error == 0)
        finish(hand_off);
    else if (error == EAGAIN)
        wait_for_socket(hand_off);
    else
        abandon(hand_off, error);
}

/* Returns 0 or an errno value. */
static int repair_socket(struct hand_off *hand_off, const struct client_winner *winner,
                         struct bytes echo)
{
    struct connect *connect = hand_off->connect;
    struct repair repair = {
        .local = winner->local,
        .peer = hand_off->reply.peer,
        .scope_id = (uint32_t)connect->handshake->routing.device,
        .terms = winner->terms,
        .timestamp = winner->timestamp,
        .send_next = winner->send_next + (uint32_t)echo.size,
        .receive_next = winner->receive_next,
        .send_window = winner->send_window,
        .receive_window = winner->receive_window,
        .unread = winner->answer.payload,
        .unacknowledged = echo,
        .report_ack = hand_off->awaits_ack,
    };

    return handshake_hand_off(connect->handshake, hand_off->socket, &connect->facts, &repair);
}

/* The kernel has had the SYN/ACK itself, and has gone by its Outer options. */
static int complete_own_socket(struct hand_off *hand_off, const struct client_winner *winner,
                               struct bytes first)
{
    const struct syn_data *answer = &winner->answer;
    bool upgraded = hand_off->reply.type != REPLY_ORDINARY;
    size_t header_size = winner->answer_size - answer->payload.size;

    /* It would also send unacknowledged payload at once, and bare. */
    if (upgraded && (offer_read((struct bytes){0}, answer).scales_window ||
                     (answer->layout == INSPACE_LAYOUT_TAIL && answer->payload.size > 0) ||
                     (hand_off->awaits_ack && hand_off->connect->payload)))
        return EOPNOTSUPP;
    if (!repair_send(hand_off->socket, first, hand_off->awaits_ack))
        return errno;
    return own_syn_complete(hand_off->connect->own_syn, header_size);
}

/* Payload that the server has acknowledged must not be sent again on another connection. */
static void report_failure(const struct hand_off *hand_off, int error, bool payload_was_taken)
{
    struct connect *connect = hand_off->connect;

    client_cancel(&connect->handshake->machine);
    if (connect->own_syn)
        own_syn_close(connect->own_syn);
    close_foreign(hand_off->socket);
    if (error == EBUSY)
        connect_fail_tampered(connect);
    else
        connect_fail(connect, REASON_HAND_OFF_FAILED, payload_was_taken ? ECONNABORTED : 0);
}

static struct hand_off hand_off_of(struct connect *connect, const struct client_winner *winner)
{
    const struct client *machine = &connect->handshake->machine;

    return (struct hand_off){
        .connect = connect,
        .reply.type = machine->outcome == CLIENT_UPGRADED ? REPLY_UPGRADED : REPLY_ORDINARY,
        .reply.reason = machine->reason,
        .reply.local = winner->local,
        .reply.peer = machine->plan.peer,
        .answer = winner->answer,
        .opening = winner->opening,
        .awaits_ack = opening_has_echo_cookie(&winner->answer),
    };
}

/* Gives the connection to the kernel, and sends the final ACK with `first` on it. */
static void complete(struct hand_off *hand_off, const struct client_winner *winner,
                     struct bytes first)
{
    struct connect *connect = hand_off->connect;
    struct client *machine = &connect->handshake->machine;
    struct bytes cookie = opening_fast_open_cookie(&winner->answer);

    hand_off->socket = connect_take_socket(connect);
    if (hand_off->socket < 0) { /* the library has taken it back */
        client_cancel(machine);
        connect_drop(connect);
        return;
    }

    int error = (connect->own_syn ? complete_own_socket : repair_socket)(hand_off, winner, first);
    if (error != 0) {
        report_failure(hand_off, error, winner->opening.sent.payload > 0);
        return;
    }
    client_acknowledge(machine, winner, first);
    if (cookie.size > 0)
        fast_open_remember(connect->fast_open, &hand_off->reply.peer, cookie);
    deliver(hand_off);
}

static void complete_in_clear(struct connect *connect, const struct client_winner *winner)
{
    static uint8_t scratch[SEGMENT_MAX_SIZE + OPENING_OVERHEAD];
    struct hand_off hand_off = hand_off_of(connect, winner);
    struct bytes echo = {0};

    /* §2.3.1.3. Without a cookie, the frame can wait for the window and the program's payload. */
    if (hand_off.awaits_ack || winner->send_window >= OPENING_OVERHEAD)
        echo = opening_put_echo(&hand_off.opening, &winner->answer, scratch);
    complete(&hand_off, winner, echo);
}

static struct bytes without_our_options(struct bytes list, uint8_t *out)
{
    return (struct bytes){out, crypto_options_remove(list, out)};
}

static void complete_encrypted(struct connect *connect, const struct client_winner *winner,
                               const struct key_outcome *outcome)
{
    static uint8_t lists[SEGMENT_MAX_SIZE];
    struct hand_off hand_off = hand_off_of(connect, winner);
    struct bytes frame = {outcome->frame.octets, outcome->frame.size};
    size_t room = size_min(winner->send_window,
                           winner->terms.mss - size_min(winner->terms.mss, SEGMENT_OPTIONS_MAX));
    bool rides_on_ack = connect->own_syn || frame.size <= room;

    hand_off.reply.type = REPLY_ENCRYPTED;
    hand_off.opening =
        (struct opening){.received.switch_message = winner->opening.received.switch_message};
    hand_off.encryption = outcome->reply;
    hand_off.answer.prefix = without_our_options(winner->answer.prefix, lists);
    hand_off.answer.suffix =
        without_our_options(winner->answer.suffix, lists + hand_off.answer.prefix.size);
    hand_off.unwritten = rides_on_ack ? (struct bytes){0} : frame;
    complete(&hand_off, winner, rides_on_ack ? frame : (struct bytes){0});
    explicit_bzero(&hand_off, sizeof hand_off);
}

/* A server that has declined leaves a sound connection. One that has answered badly does not. */
static void conclude_key_agreement(struct connect *connect, const struct client_winner *winner)
{
    struct client *machine = &connect->handshake->machine;
    struct key_outcome outcome;

    key_offer_conclude(connect->key, &machine->plan.peer, &winner->syn, &winner->answer, &outcome);
    if (outcome.reason == REASON_NONE) {
        complete_encrypted(connect, winner, &outcome);
    } else if (outcome.reason == REASON_NOT_ENCRYPTED && !machine->plan.requires_key) {
        complete_in_clear(connect, winner);
    } else {
        client_cancel(machine);
        connect_refuse_peer(connect, outcome.reason, &outcome.refusal);
    }
    explicit_bzero(&outcome, sizeof outcome);
}

void hand_off_begin(struct connect *connect)
{
    const struct client *machine = &connect->handshake->machine;
    struct client_winner winner = client_winner(machine, handshake_now());

    if (machine->plan.offers_key && winner.syn.suffix.size > 0)
        conclude_key_agreement(connect, &winner);
    else
        complete_in_clear(connect, &winner);
}
