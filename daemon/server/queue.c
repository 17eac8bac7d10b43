#include "daemon/server/queue.h"

#include "daemon/control/linger.h"
#include "daemon/control/message.h"
#include "daemon/control/unread.h"
#include "daemon/net/sockopt.h"

#include <stdlib.h>
#include <unistd.h>

enum {
    BUFFER_SIZE = 2 << 20, /* holds somaxconn's default of 4096 connections */
    CHARGE_STEP = 64,      /* the kernel's buffers come in multiples of this */
    MESSAGE_MAX = sizeof(struct control_reply) + CONTROL_DATA_MAX + sizeof(struct refusal),
    RECOUNT_EVERY = 64,
    NOTICES_MAX = 64,
};

/* The kernel does not count messages, so we learn what each size costs and count back from that. */
static size_t charge_of(size_t size)
{
    static uint32_t charges[MESSAGE_MAX / CHARGE_STEP + 2];
    size_t steps = (size + CHARGE_STEP - 1) / CHARGE_STEP;
    int pair[2];

    if (charges[steps] == 0 &&
        socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, pair) == 0) {
        g_autofree void *sample = g_malloc0(size);

        if (send(pair[0], sample, size, 0) >= 0)
            charges[steps] = (uint32_t)unread_size(pair[0]);
        close(pair[0]);
        close(pair[1]);
    }
    return charges[steps] ? charges[steps] : size;
}

/* A notice's charge is kept as a negative number. */
static void remember(struct accept_queue *queue, size_t size, bool is_notice)
{
    int charge = (int)charge_of(size);

    g_queue_push_tail(&queue->charges, GINT_TO_POINTER(is_notice ? -charge : charge));
    queue->charged += (size_t)charge;
    queue->notices += is_notice;
}

static void forget_oldest(struct accept_queue *queue)
{
    int charge = GPOINTER_TO_INT(g_queue_pop_head(&queue->charges));

    queue->charged -= (size_t)abs(charge);
    if (charge < 0)
        queue->notices--;
    else
        user_refund(queue->current->user, 1);
}

unsigned queue_length_at_most(const struct accept_queue *queue)
{
    return queue->charges.length - queue->notices;
}

unsigned queue_length(struct accept_queue *queue)
{
    size_t unread = queue->charges.length > 0 ? unread_size(queue->current->fd) : 0;

    while (queue->charged > unread)
        forget_oldest(queue);
    return queue_length_at_most(queue);
}

static void forget_all(struct accept_queue *queue)
{
    if (queue_length(queue) > 0)
        unread_refund_later(queue->current->user, queue->current->fd, queue_length_at_most(queue));
    g_queue_clear(&queue->charges);
    queue->charged = queue->notices = 0;
}

static void nudge(const struct session *session)
{
    struct control_reply reply = {.type = REPLY_NUDGE};

    message_send_reply(session->fd, &reply, (struct bytes){0}, (struct bytes){0}, -1);
}

void queue_nudge(struct accept_queue *queue)
{
    if (queue->current)
        nudge(queue->current);
}

static void keep_retired_nudged(struct accept_queue *queue)
{
    if (queue->retired && unread_size(queue->retired->fd) == 0)
        nudge(queue->retired);
}

static void close_retired(void *owner)
{
    struct accept_queue *queue = owner;

    g_clear_pointer(&queue->retired, session_close);
    close_foreign(queue->far_end);
}

static void on_hang_up(void *owner)
{
    struct accept_queue *queue = owner;

    queue->hung_up(queue->owner);
}

static struct session *open_pair(struct accept_queue *queue, const struct call *call, int *far_end)
{
    int pair[2];

    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, pair) != 0)
        return NULL;
    if (!sockopt_set(pair[0], SOL_SOCKET, SO_SNDBUFFORCE, BUFFER_SIZE))
        sockopt_set(pair[0], SOL_SOCKET, SO_SNDBUF, BUFFER_SIZE);

    struct session *session = session_open_queue(queue->sessions, call->user, pair[0],
                                                 call->socket_cookie, on_hang_up, queue);
    if (!session) {
        close(pair[0]);
        close(pair[1]);
        return NULL;
    }
    *far_end = pair[1];
    return session;
}

static enum reason reply_listening(struct call *call, const struct voucher *voucher, int far_end)
{
    struct control_reply reply = {.type = REPLY_LISTENING};
    struct bytes prefix = {(const uint8_t *)voucher, voucher ? sizeof *voucher : 0};

    return call_reply(call, &reply, prefix, (struct bytes){0}, far_end) ? REASON_NONE
                                                                        : REASON_NO_RESOURCES;
}

static enum reason grant_new(struct accept_queue *queue, struct call *call,
                             const struct voucher *voucher)
{
    int far_end;
    struct session *session = open_pair(queue, call, &far_end);

    if (!session)
        return REASON_DAEMON_FULL;

    enum reason reason = reply_listening(call, voucher, far_end);
    if (reason != REASON_NONE) {
        session_close(session);
    } else if (queue->current) {
        forget_all(queue);
        queue->retired = g_steal_pointer(&queue->current);
        queue->retired->hung_up = close_retired;
        queue->far_end = g_steal_fd(&far_end);
        nudge(queue->retired);
    }
    if (reason == REASON_NONE)
        queue->current = session;
    close_foreign(far_end);
    return reason;
}

enum reason queue_grant(struct accept_queue *queue, struct call *call,
                        const struct voucher *voucher)
{
    if (queue->current && call->set == &queue->current->calls)
        return reply_listening(call, voucher, -1);
    if (!queue->retired)
        return grant_new(queue, call, voucher);

    /* Its last holder must not give up the retired queue while connections wait in it. */
    if (call->set == &queue->retired->calls && unread_size(queue->retired->fd) > 0)
        return reply_listening(call, voucher, -1);

    enum reason reason = reply_listening(call, voucher, queue->far_end);
    keep_retired_nudged(queue);
    return reason;
}

bool queue_deliver(struct accept_queue *queue, const struct control_reply *reply,
                   struct bytes prefix, struct bytes suffix, struct bytes part, int socket)
{
    struct user *user = queue->current->user;

    if (queue->charges.length % RECOUNT_EVERY == RECOUNT_EVERY - 1)
        queue_length(queue);
    keep_retired_nudged(queue);
    if (!user_charge(user, 1) && (queue_length(queue) > 0 || !user_charge(user, 1)))
        return false;
    if (!message_send_reply_with(queue->current->fd, reply, prefix, suffix, part, socket)) {
        user_refund(user, 1);
        return false;
    }
    remember(queue, sizeof *reply + prefix.size + suffix.size + part.size, false);
    return true;
}

void queue_notify(struct accept_queue *queue, const struct control_reply *reply, struct bytes part)
{
    const struct bytes none = {0};

    if (!queue->current)
        return;
    queue_length(queue);
    if (queue->notices < NOTICES_MAX &&
        message_send_reply_with(queue->current->fd, reply, none, none, part, -1))
        remember(queue, sizeof *reply + part.size, true);
}

void queue_close(struct accept_queue *queue)
{
    forget_all(queue);
    if (queue->retired)
        close_retired(queue);
    g_clear_pointer(&queue->current, session_close);
}
