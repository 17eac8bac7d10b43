/*
 * A child's socket is connected before its SYN/ACK-U is sent, with that segment's data queued as
 * already sent. So the kernel itself judges the final ACK and keeps whatever follows it, and the
 * daemon's raw socket need not hear ACKs at all.
 */
#include "daemon/server/child.h"

#include "daemon/base/handle.h"
#include "daemon/base/monitor.h"
#include "daemon/control/linger.h"
#include "daemon/net/repair.h"
#include "proto/server/half_open.h"

#include <errno.h>
#include <sys/epoll.h>
#include <unistd.h>

enum {
    CHILDREN_SIZE_MAX = 16 << 20,
    LISTENER_SHARE = 4, /* one listener's children may have a quarter of that */
    SWEEP_MS = 200,
    GRACE_MS = 300, /* most round trips */
    EVENT_BATCH = 64,
    EVICTION_AGE_US = 500 * 1000, /* younger ones may only be a burst */
};

struct ends {
    struct endpoint local;
    struct endpoint peer;
};

struct children {
    uv_loop_t *loop;
    struct listeners *listeners;
    GHashTable *by_ends;
    size_t size; /* in octets */
    int epoll;   /* uv_poll would cost several more calls for each child */
    uv_poll_t poll;
    uv_timer_t sweep;
};

struct child {
    struct ends ends;
    struct children *children;
    struct listener *listener;
    GList link;
    GList early_link;
    int fd; /* -1 once the program has it */
    bool watched;
    struct half_open state;
    struct keying *keying; /* NULL unless it is to be encrypted */
    bool proven;           /* its client had a token */
    unsigned *tally;       /* the listener's count that this child is in */
    uid_t owner;
    gint64 started;
    size_t size;

    struct segment syn_ack;
    struct routing routing;
    struct control_reply reply;
    struct bytes prefix;
    struct bytes suffix;
    uint8_t storage[]; /* for the options and data above */
};

static const struct socket_facts own_socket = {.unshared = true};

static uint64_t now_of(const struct child *child)
{
    return uv_now(child->children->loop);
}

static bool in_flood(const struct child *child)
{
    return !child->proven && pressure_is_flood(&child->listener->pressure, now_of(child));
}

static void count_in(struct child *child, unsigned *tally)
{
    if (child->tally)
        --*child->tally;
    if (tally)
        ++*tally;
    child->tally = tally;
}

/* An acknowledgement or a reset raises EPOLLERR, which needs no asking. */
static bool watch(struct child *child, uint32_t events)
{
    struct epoll_event event = {events, {.ptr = child}};
    int operation = child->watched ? EPOLL_CTL_MOD : EPOLL_CTL_ADD;

    if (epoll_ctl(child->children->epoll, operation, child->fd, &event) != 0)
        return false;
    child->watched = true;
    return true;
}

/* Closing is not enough, as the socket lives on in the program. */
static void unwatch(struct child *child)
{
    if (child->watched)
        epoll_ctl(child->children->epoll, EPOLL_CTL_DEL, child->fd, NULL);
    child->watched = false;
}

static void let_go(struct child *child, enum reason reason)
{
    const struct keying *keying = child->keying;
    const struct handshake_report report = {
        .role = ROLE_SERVER,
        .outcome = reason == REASON_NONE ? OUTCOME_UPGRADED : OUTCOME_FAILED,
        .reason = reason,
        .uid = child->owner,
        .pid = child->listener->settings.pid,
        .elapsed_us = (uint32_t)(g_get_monotonic_time() - child->started),
        .local = child->ends.local,
        .peer = child->ends.peer,
    };

    monitor_key_agreement(&report, keying && keying->verified ? &keying->reply.peer : NULL,
                          keying ? keying->cause : NULL);
    monitor_count(COUNTER_HALF_OPEN, -1);
    count_in(child, NULL);
    unwatch(child);
    close_foreign(g_steal_fd(&child->fd));
    g_clear_pointer(&child->keying, keying_free);
    user_refund(child->listener->user, 1);
}

/* A client that thinks itself connected is reset by the kernel when it next speaks. */
static void forget(struct child *child, enum reason reason)
{
    struct listener *listener = child->listener;

    if (child->fd >= 0) {
        if (child->state.phase == HALF_OPEN_AWAITS_ACK)
            repair_abandon(child->fd, &own_socket);
        let_go(child, reason);
    }
    if (child->state.early)
        g_queue_unlink(&listener->early, &child->early_link);
    g_queue_unlink(&listener->children, &child->link);
    g_hash_table_remove(child->children->by_ends, &child->ends);
    child->children->size -= child->size;
    listener->children_size -= child->size;
    g_free(child);
}

static enum half_open_action deliver(struct child *child)
{
    struct listener *listener = child->listener;
    struct bytes keys = {0};

    if (child->keying)
        keys = (struct bytes){(uint8_t *)&child->keying->reply, sizeof child->keying->reply};
    unwatch(child);
    if (!queue_deliver(&listener->queue, &child->reply, child->prefix, child->suffix, keys,
                       child->fd)) {
        count_in(child, &listener->waiting);
        return HALF_OPEN_WAIT;
    }
    if (!child->state.early && child->syn_ack.flags & SEGMENT_SYN)
        pressure_answered(&listener->pressure);
    let_go(child, REASON_NONE);
    return half_open_delivered(&child->state, now_of(child));
}

static int transmit(const struct child *child)
{
    return raw_send(child->listener->listeners->raw, &child->syn_ack, &child->routing);
}

/* The child may be gone afterwards. */
static void act(struct child *child, enum half_open_action action)
{
    if (action == HALF_OPEN_DELIVER)
        action = deliver(child);
    if (action == HALF_OPEN_RETRANSMIT)
        transmit(child);
    else if (action == HALF_OPEN_FORGET)
        forget(child, REASON_TIMED_OUT);
}

/* Whether the client has done its part. If not, the child may be gone. */
static bool finishes(struct child *child)
{
    struct refused_client client = {
        .local = child->ends.local, .peer = child->ends.peer, .reason = REASON_REFUSED};
    enum keying_step step;

    if (child->keying) {
        half_open_await_key(&child->state, now_of(child));
        step = keying_read(child->keying, child->listener, child->fd, &client, now_of(child));
    } else {
        step = repair_take_ack(child->fd) ? KEYING_ALLOWED : KEYING_ENDED;
    }
    if (step == KEYING_ENDED)
        forget(child, client.reason);
    return step == KEYING_ALLOWED;
}

static void on_event(struct child *child)
{
    if (half_open_is_unfinished(&child->state) && !finishes(child))
        return;

    enum half_open_action action = half_open_progress(&child->state, now_of(child));
    if (child->state.phase == HALF_OPEN_AWAITS_DATA)
        watch(child, EPOLLIN);
    act(child, action);
}

static void drain_events(struct children *children, int timeout_ms)
{
    struct epoll_event events[EVENT_BATCH];
    int count = epoll_wait(children->epoll, events, EVENT_BATCH, timeout_ms);

    for (int i = 0; i < count; i++)
        on_event(events[i].data.ptr);
}

static void on_events(uv_poll_t *poll, int status, int events)
{
    (void)status;
    (void)events;
    drain_events(poll->data, 0);
}

/* For a socket that the program has, or that reports only data. */
static bool is_acknowledged(const struct child *child)
{
    return !lookup_awaits_ack(&child->listener->listeners->lookup, &child->ends.local,
                              &child->ends.peer, child->routing.device);
}

static bool is_settled(const struct child *child)
{
    return child->state.phase == HALF_OPEN_DELIVERED && is_acknowledged(child);
}

static void notice_bare_ack(struct child *child)
{
    if (child->keying && child->state.phase == HALF_OPEN_AWAITS_ACK && is_acknowledged(child))
        half_open_await_key(&child->state, now_of(child));
}

static void tick(gpointer data, gpointer unused)
{
    struct child *child = data;

    (void)unused;
    if (now_of(child) >= child->state.deadline)
        notice_bare_ack(child);

    enum half_open_action action = half_open_tick(&child->state, in_flood(child), now_of(child));
    act(child, action == HALF_OPEN_RETRANSMIT && is_settled(child) ? HALF_OPEN_FORGET : action);
}

static void sweep(uv_timer_t *timer)
{
    struct children *children = timer->data;
    GHashTableIter listeners;
    gpointer value;
    bool idle = true;

    g_hash_table_iter_init(&listeners, children->listeners->by_cookie);
    while (g_hash_table_iter_next(&listeners, NULL, &value)) {
        struct listener *listener = value;

        g_queue_foreach(&listener->children, tick, NULL);
        idle &= queue_length(&listener->queue) == 0 && listener->children.length == 0;
    }
    if (idle)
        uv_timer_stop(timer);
}

/* Clients choose their ends, so the hash has a seed that they do not know. */
static guint hash_ends(gconstpointer key)
{
    static uint64_t seed;
    const uint8_t *octets = key;

    while (seed == 0)
        seed = (uint64_t)g_random_int() << 32 | g_random_int();

    uint64_t hash = seed;
    for (size_t at = 0; at < sizeof(struct ends); at += sizeof(uint32_t)) {
        hash = (hash ^ load32(octets + at)) * (seed | 1);
        hash ^= hash >> 32;
    }
    return (guint)hash;
}

static gboolean same_ends(gconstpointer a, gconstpointer b)
{
    return memcmp(a, b, sizeof(struct ends)) == 0;
}

struct children *children_new(uv_loop_t *loop, struct listeners *listeners)
{
    g_autofree struct children *children = g_new(struct children, 1);

    *children = (struct children){loop, listeners, .epoll = epoll_create1(EPOLL_CLOEXEC)};
    if (children->epoll < 0)
        return NULL;
    errno = -uv_poll_init(loop, &children->poll, children->epoll);
    if (errno != 0) {
        close(children->epoll);
        return NULL;
    }
    uv_poll_start(&children->poll, UV_READABLE, on_events);
    uv_timer_init(loop, &children->sweep);
    children->poll.data = children->sweep.data = children;
    children->by_ends = g_hash_table_new(hash_ends, same_ends);
    return g_steal_pointer(&children);
}

static void close_sweep(uv_handle_t *poll)
{
    struct children *children = poll->data;

    close(children->epoll);
    uv_close((uv_handle_t *)&children->sweep, handle_free_data);
}

void children_free(struct children *children)
{
    g_hash_table_destroy(children->by_ends);
    uv_timer_stop(&children->sweep);
    uv_close((uv_handle_t *)&children->poll, close_sweep);
}

struct child *child_find(struct children *children, const struct segment *segment)
{
    struct ends ends = {segment->destination, segment->source};

    if (!g_hash_table_contains(children->by_ends, &ends))
        return NULL;
    drain_events(children, 0); /* its handshake may have just ended */
    return g_hash_table_lookup(children->by_ends, &ends);
}

static bool has_room(const struct children *children, const struct listener *listener, size_t size)
{
    return g_hash_table_size(children->by_ends) < listener->listeners->config->half_open &&
           children->size + size < CHILDREN_SIZE_MAX &&
           listener->children_size + size < CHILDREN_SIZE_MAX / LISTENER_SHARE;
}

bool child_fits(const struct children *children, const struct listener *listener, size_t size)
{
    return listener->half_open < listener->listeners->config->cookie_threshold &&
           has_room(children, listener, size);
}

static unsigned share_of(const struct listener *listener)
{
    return MAX(listener->listeners->config->half_open / LISTENER_SHARE, 1);
}

bool children_crowd(const struct children *children, const struct listener *listener)
{
    return listener->half_open > share_of(listener) / 2 ||
           !has_room(children, listener, CHILDREN_SIZE_MAX / LISTENER_SHARE / 2);
}

bool children_make_room(struct children *children, struct listener *listener, size_t size)
{
    gint64 old = g_get_monotonic_time() - EVICTION_AGE_US;
    GList *next = listener->children.head;

    while (listener->half_open >= share_of(listener) || !has_room(children, listener, size)) {
        struct child *child = next ? next->data : NULL;

        if (!child || child->started > old)
            return false;
        next = next->next;
        notice_bare_ack(child);
        if (half_open_is_unfinished(&child->state))
            forget(child, REASON_TIMED_OUT);
    }
    return true;
}

static struct bytes keep(uint8_t **storage, struct bytes original)
{
    struct bytes copy = {*storage, original.size};

    *storage = bytes_put(*storage, original);
    return copy;
}

static struct child *child_new(struct children *children, const struct ingress *ingress,
                               const struct answer *answer)
{
    const struct acceptance *acceptance = &answer->acceptance;
    const struct segment *segment = &answer->segment;
    size_t size = sizeof(struct child) + segment->options.size + segment->data.size +
                  acceptance->prefix.size + acceptance->suffix.size;
    struct child *child = g_try_malloc0(size); /* the reply's padding goes to the program */

    if (!child)
        return NULL;
    child->ends = (struct ends){acceptance->local, acceptance->peer};
    child->children = children;
    child->listener = ingress->listener;
    child->link.data = child->early_link.data = child;
    child->owner = ingress->owner;
    child->started = g_get_monotonic_time();
    child->size = size + acceptance->unread.size;
    child->routing = ingress->routing;
    child->reply.type = REPLY_UPGRADED;
    child->reply.local = acceptance->local;
    child->reply.peer = acceptance->peer;
    child->reply.received = acceptance->received;
    child->reply.sent = acceptance->sent;

    uint8_t *storage = child->storage;
    child->syn_ack = *segment;
    child->syn_ack.options = keep(&storage, segment->options);
    child->syn_ack.data = keep(&storage, segment->data);
    child->prefix = keep(&storage, acceptance->prefix);
    child->suffix = keep(&storage, acceptance->suffix);
    return child;
}

static void adopt(struct child *child)
{
    struct listener *listener = child->listener;
    struct children *children = child->children;

    g_hash_table_insert(children->by_ends, &child->ends, child);
    g_queue_push_tail_link(&listener->children, &child->link);
    if (child->state.early)
        g_queue_push_tail_link(&listener->early, &child->early_link);
    children->size += child->size;
    listener->children_size += child->size;
    count_in(child, &listener->half_open);
    monitor_count(COUNTER_HALF_OPEN, 1);
    if (!uv_is_active((uv_handle_t *)&children->sweep))
        uv_timer_start(&children->sweep, sweep, SWEEP_MS, SWEEP_MS);
}

static struct child *child_open(struct children *children, const struct ingress *ingress,
                                const struct answer *answer, bool keyed)
{
    struct listener *listener = ingress->listener;
    struct ends ends = {answer->acceptance.local, answer->acceptance.peer};

    if (g_hash_table_contains(children->by_ends, &ends) || !user_charge(listener->user, 1))
        return NULL;

    struct child *child = child_new(children, ingress, answer);
    if (child && (child->fd = child_socket_connect(ingress, &answer->acceptance, keyed)) >= 0)
        return child;
    g_free(child);
    user_refund(listener->user, 1);
    return NULL;
}

static bool start(struct child *child, const struct answer *answer)
{
    const struct acceptance *acceptance = &answer->acceptance;
    bool complete = !(answer->segment.flags & SEGMENT_SYN);
    bool defers = !complete && acceptance->unread.size == 0;
    enum half_open_action action =
        half_open_start(&child->state, acceptance->early,
                        defers ? child->listener->socket.defer_ms : 0, now_of(child));
    if (complete)
        action = half_open_progress(&child->state, now_of(child));
    adopt(child);
    if (transmit(child) == EMSGSIZE)
        route_forget();
    if (action == HALF_OPEN_WAIT && !watch(child, child->keying ? EPOLLIN : 0)) {
        forget(child, REASON_NO_RESOURCES);
        return false;
    }
    act(child, action);
    return true;
}

bool child_start(struct children *children, const struct ingress *ingress,
                 const struct answer *answer)
{
    struct child *child = child_open(children, ingress, answer, false);

    return child && start(child, answer);
}

bool child_start_keyed(struct children *children, const struct ingress *ingress,
                       const struct answer *answer, struct keying *keying)
{
    struct child *child = child_open(children, ingress, answer, true);

    if (!child) {
        keying_free(keying);
        return false;
    }
    child->keying = keying;
    child->proven = keying->allowance != &ingress->listener->pressure.unproven;
    child->size += sizeof *keying;
    child->reply.type = REPLY_ENCRYPTED;
    return start(child, answer);
}

bool child_repeat(struct child *child, const struct segment *syn)
{
    if (segment_end(syn) == child->syn_ack.ack) {
        act(child, half_open_repeated(&child->state, in_flood(child)));
        return true;
    }
    notice_bare_ack(child);
    if (child->state.phase != HALF_OPEN_AWAITS_ACK && !is_settled(child))
        return true;
    forget(child, REASON_REFUSED);
    return false;
}

bool children_admit_early(struct listener *listener)
{
    unsigned limit = listener->socket.fast_open_limit;

    if (listener->early.length >= limit && is_settled(g_queue_peek_head(&listener->early)))
        forget(g_queue_peek_head(&listener->early), REASON_NONE);
    return listener->early.length < limit;
}

static gboolean has_half_open(gpointer cookie, gpointer listener, gpointer unused)
{
    (void)cookie;
    (void)unused;
    return ((const struct listener *)listener)->half_open > 0;
}

void children_finish(struct children *children)
{
    gint64 deadline = g_get_monotonic_time() + GRACE_MS * G_TIME_SPAN_MILLISECOND;
    gint64 left;

    while (g_hash_table_find(children->listeners->by_cookie, has_half_open, NULL) &&
           (left = deadline - g_get_monotonic_time()) > 0)
        drain_events(children, (int)(left / G_TIME_SPAN_MILLISECOND) + 1);
}

void children_abandon(struct listener *listener)
{
    while (listener->children.length > 0)
        forget(g_queue_peek_head(&listener->children), REASON_REFUSED);
}
