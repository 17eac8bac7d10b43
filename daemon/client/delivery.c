#include "daemon/client/delivery.h"

#include "daemon/control/linger.h"

#include <errno.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

enum {
    ECHO_PATIENCE_MS = 8 * 1000,           /* for four transmissions */
    REQUIRED_ECHO_PATIENCE_MS = 32 * 1000, /* our cookies' life: the backlog may be full */
    WRITE_PATIENCE_MS = 120 * 1000,
    WAITING_DESCRIPTORS = 2,
    FRAMED_MAX = FIRST_WRITE_MAX + OPENING_OVERHEAD,
};

/* Whatever of the first write did not ride on the SYN-U. `out` has FRAMED_MAX octets. */
static void frame_payload(struct delivery *delivery, uint8_t *out)
{
    struct bytes payload = connect_payload(delivery->connect);
    struct opening *opening = &delivery->opening;

    if (delivery->reply.type == REPLY_ENCRYPTED) /* what is unwritten is of the first frame */
        return;
    bytes_take(&payload, opening->sent.payload);
    if (delivery->reply.type == REPLY_UPGRADED) {
        delivery->unwritten = opening_put_payload(opening, payload, out);
    } else {
        delivery->unwritten = (struct bytes){out, (size_t)(bytes_put(out, payload) - out)};
        opening->sent.payload = (uint32_t)payload.size;
    }
}

/* Returns 0 once all is written, EAGAIN, or why the connection has broken. */
static int write_payload(struct delivery *delivery)
{
    struct bytes *unwritten = &delivery->unwritten;

    while (unwritten->size > 0) {
        ssize_t sent =
            send(delivery->socket, unwritten->data, unwritten->size, MSG_DONTWAIT | MSG_NOSIGNAL);

        if (sent < 0)
            return errno;
        bytes_take(unwritten, (size_t)sent);
    }
    return 0;
}

static void reset_socket(const struct delivery *delivery)
{
    const struct sockaddr nowhere = {.sa_family = AF_UNSPEC};

    (void)connect(delivery->socket, &nowhere, sizeof nowhere); /* this one tells the peer */
    repair_abandon(delivery->socket, &delivery->connect->facts);
}

/* Our copy is closed first, so that the program's close is the last. */
static void finish(struct delivery *delivery)
{
    close_foreign(delivery->socket);
    delivery->reply.sent = delivery->opening.sent;
    delivery->reply.received = delivery->opening.received;
    connect_succeed(delivery->connect, &delivery->reply, &delivery->answer,
                    delivery->reply.type == REPLY_ENCRYPTED ? &delivery->encryption : NULL);
}

static void free_delivery(uv_handle_t *poll)
{
    struct delivery *delivery = poll->data;

    g_free(delivery->storage);
    explicit_bzero(delivery, sizeof *delivery);
    g_free(delivery);
}

static void close_poll(uv_handle_t *timer)
{
    struct delivery *delivery = timer->data;

    uv_close((uv_handle_t *)&delivery->poll, free_delivery);
    close(delivery->epoll);
}

/* The memory lasts until the loop's next turn. */
static void stop_waiting(struct delivery *delivery)
{
    delivery->connect->delivery = NULL;
    user_refund(delivery->connect->call->user, WAITING_DESCRIPTORS);
    uv_poll_stop(&delivery->poll);
    uv_close((uv_handle_t *)&delivery->timer, close_poll);
}

/* Resets the connection, and leaves the socket as it came. */
static void abort_delivery(struct delivery *delivery)
{
    stop_waiting(delivery);
    reset_socket(delivery);
    close_foreign(delivery->socket);
}

bool delivery_has_written(const struct delivery *delivery)
{
    return !delivery->awaits_ack;
}

static void give_up(const struct delivery *delivery, int error)
{
    if (delivery_has_written(delivery))
        connect_fail(delivery->connect, REASON_HAND_OFF_FAILED, error);
    else
        connect_decline(delivery->connect, REASON_COOKIE_REJECTED);
}

static void on_timeout(uv_timer_t *timer)
{
    give_up(timer->data, ETIMEDOUT);
}

static bool watch(struct delivery *delivery, int operation)
{
    struct epoll_event event = {.events = delivery->awaits_ack ? 0 : EPOLLOUT};
    uint64_t echo_patience = connect_requires_upgrade(delivery->connect->call)
                                 ? REQUIRED_ECHO_PATIENCE_MS
                                 : ECHO_PATIENCE_MS;

    uv_timer_start(&delivery->timer, on_timeout,
                   delivery->awaits_ack ? echo_patience : WRITE_PATIENCE_MS, 0);
    return epoll_ctl(delivery->epoll, operation, delivery->socket, &event) == 0;
}

static uint8_t *payload_storage(const struct delivery *delivery)
{
    return delivery->storage + delivery->answer.prefix.size + delivery->answer.suffix.size;
}

static void on_ready(uv_poll_t *poll, int status, int events)
{
    struct delivery *delivery = poll->data;

    (void)status;
    (void)events;
    if (delivery->awaits_ack) {
        if (!repair_take_ack(delivery->socket)) { /* so the event was a reset */
            give_up(delivery, ECONNRESET);
            return;
        }
        delivery->awaits_ack = false;
        frame_payload(delivery, payload_storage(delivery));
        watch(delivery, EPOLL_CTL_MOD);
    }

    int error = write_payload(delivery);
    if (error == 0) {
        stop_waiting(delivery);
        finish(delivery);
    } else if (error != EAGAIN) {
        give_up(delivery, error);
    }
}

/* Copies what `delivery` points to into its own storage. */
static bool keep_octets(struct delivery *delivery)
{
    struct syn_data *answer = &delivery->answer;
    uint8_t *storage = g_try_malloc(answer->prefix.size + answer->suffix.size + FRAMED_MAX);

    if (!storage)
        return false;
    bytes_put(bytes_put(bytes_put(storage, answer->prefix), answer->suffix), delivery->unwritten);
    delivery->storage = storage;
    answer->prefix.data = storage;
    answer->suffix.data = storage + answer->prefix.size;
    delivery->unwritten.data = payload_storage(delivery);
    return true;
}

/* NULL for want of resources. */
static struct delivery *prepare_to_wait(const struct delivery *begun)
{
    uv_loop_t *loop = begun->connect->call->user->users->loop;
    struct delivery *delivery = g_try_new(struct delivery, 1);

    if (!delivery)
        return NULL;
    *delivery = *begun;
    delivery->epoll = epoll_create1(EPOLL_CLOEXEC);
    if (delivery->epoll >= 0 && keep_octets(delivery) &&
        uv_poll_init(loop, &delivery->poll, delivery->epoll) == 0) {
        uv_timer_init(loop, &delivery->timer);
        delivery->poll.data = delivery->timer.data = delivery;
        return delivery;
    }
    if (delivery->epoll >= 0)
        close(delivery->epoll);
    g_free(delivery->storage);
    explicit_bzero(delivery, sizeof *delivery);
    g_free(delivery);
    return NULL;
}

/* For one that is not waiting. */
static void abandon(const struct delivery *delivery, int error)
{
    reset_socket(delivery);
    close_foreign(delivery->socket);
    give_up(delivery, error);
}

static void wait_for_socket(const struct delivery *begun)
{
    struct connect *connect = begun->connect;
    struct user *user = connect->call->user;

    connect_end_handshake(connect, begun->reply.local.port);
    if (user_charge(user, WAITING_DESCRIPTORS)) {
        connect->delivery = prepare_to_wait(begun);
        connect->abort_delivery = abort_delivery;
        if (!connect->delivery)
            user_refund(user, WAITING_DESCRIPTORS);
    }
    if (!connect->delivery)
        abandon(begun, ENOBUFS);
    else if (!watch(connect->delivery, EPOLL_CTL_ADD))
        give_up(connect->delivery, ENOBUFS);
    else
        uv_poll_start(&connect->delivery->poll, UV_READABLE, on_ready);
}

void delivery_begin(struct delivery *delivery)
{
    static uint8_t framed[FRAMED_MAX];
    int error = EAGAIN;

    if (!delivery->awaits_ack) {
        frame_payload(delivery, framed);
        error = write_payload(delivery);
    }
    if (error == 0)
        finish(delivery);
    else if (error == EAGAIN)
        wait_for_socket(delivery);
    else
        abandon(delivery, error);
}
