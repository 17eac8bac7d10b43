#include "preload/ready/watch.h"

#include "preload/base/inlining.h"
#include "preload/base/lock.h"
#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/base/real.h"
#include "preload/open/listener.h"
#include "preload/state/descriptor.h"
#include "preload/state/timer.h"
#include "preload/state/tracking.h"

#include <fcntl.h>

enum {
    BUCKET_BITS_MIN = 8,
    BUCKET_BITS_MAX = 18,
    BUCKET_LOAD = 2,
};

static struct pool epolls = {.item_size = sizeof(struct epoll)};
static struct pool watches = {.item_size = sizeof(struct watch), .reuses_tail = true};

/* Watches by their data. Only the buckets in use are ever touched, so only they cost memory. */
static struct watch *buckets[1 << BUCKET_BITS_MAX];
static unsigned bucket_bits = BUCKET_BITS_MIN;
static size_t watch_count;

static struct watch **bucket_of(uint64_t data)
{
    return &buckets[data * 0x9E3779B97F4A7C15ULL >> (64 - bucket_bits)];
}

static int control(const struct epoll *epoll, int operation, int fd, struct epoll_event event)
{
    return (int)kernel(epoll_ctl, epoll->object.fd, operation, fd, &event);
}

static void index_watch(struct watch *watch)
{
    struct watch **bucket = bucket_of(watch->event.data.u64);

    watch->next_in_bucket = *bucket;
    *bucket = watch;
}

/* Each bucket splits into two at twice its index, so going down overwrites nothing. */
APART static void double_buckets(void)
{
    for (size_t bucket = (size_t)1 << bucket_bits++; bucket-- > 0;) {
        struct watch *watch = buckets[bucket];

        buckets[bucket] = NULL;
        for (struct watch *next; watch; watch = next) {
            next = watch->next_in_bucket;
            index_watch(watch);
        }
    }
}

static void unindex_watch(const struct watch *watch)
{
    struct watch **link = bucket_of(watch->event.data.u64);

    while (*link != watch)
        link = &(*link)->next_in_bucket;
    *link = watch->next_in_bucket;
}

static void free_watch(struct watch *watch)
{
    for (struct watch **link = &watch->sock->watches; *link; link = &(*link)->next_in_sock) {
        if (*link == watch) {
            *link = watch->next_in_sock;
            break;
        }
    }
    unindex_watch(watch);
    list_remove(&watch->in_epoll);
    if (list_is_empty(&watch->epoll->watches))
        watch->epoll->has_watches = false;
    watch_count--;
    pool_give(&watches, watch);
}

static void epoll_closed(struct object *object)
{
    struct epoll *epoll = container_of(object, struct epoll, object);

    while (!list_is_empty(&epoll->watches))
        free_watch(container_of(epoll->watches.next, struct watch, in_epoll));
    pool_give(&epolls, epoll);
}

APART void epoll_created(int fd)
{
    process_lock();
    struct epoll *epoll = pool_take(&epolls);

    if (epoll) {
        *epoll = (struct epoll){.object.kind = OBJECT_EPOLL};
        list_init(&epoll->watches);
        descriptor_on_last_close(OBJECT_EPOLL, epoll_closed);
        if (!descriptor_track(fd, &epoll->object))
            pool_give(&epolls, epoll);
    }
    process_unlock();
}

RARE void epoll_add_timer(struct epoll *epoll)
{
    struct epoll_event event = {EPOLLIN | EPOLLET, {.u64 = TOKEN | TOKEN_TIMER}};

    if (epoll->timer_owner != process_id() &&
        control(epoll, EPOLL_CTL_ADD, timers_fd(), event) == 0)
        epoll->timer_owner = process_id();
}

struct watch *watch_by_data(const struct epoll *epoll, uint64_t data)
{
    struct watch *found = NULL;

    for (struct watch *watch = *bucket_of(data); watch; watch = watch->next_in_bucket) {
        if (watch->epoll != epoll || watch->event.data.u64 != data)
            continue;
        if (found)
            return NULL;
        found = watch;
    }
    return found;
}

struct watch *watch_by_sock(const struct epoll *epoll, const struct sock *sock)
{
    struct watch *watch = sock->watches;

    while (watch && (watch->epoll != epoll || !watch->beside))
        watch = watch->next_in_sock;
    return watch;
}

/* 0 if the companion has no place in the set. */
static uint32_t companion_events(const struct watch *watch)
{
    uint32_t events = watch->event.events;

    switch ((enum phase)watch->sock->watched_phase) {
    case PHASE_DEFERRED:
        /* A channel is writable, so the next wait reports the socket, or releases its SYN-U. */
        return watch->spent ? EPOLLIN : EPOLLIN | EPOLLOUT | (events & EPOLLET);
    case PHASE_CONNECTING:
        return EPOLLIN;
    case PHASE_RETRYING:
        return EPOLLOUT;
    case PHASE_LISTENING:
        if (watch->spent || !(events & (EPOLLIN | EPOLLRDNORM)))
            return 0;
        return EPOLLIN | (events & (EPOLLET | EPOLLEXCLUSIVE));
    default:
        return 0;
    }
}

static void detach(struct watch *watch)
{
    if (watch->beside)
        control(watch->epoll, EPOLL_CTL_DEL, private_fd(&watch->sock->companion), watch->event);
    watch->beside = false;
}

static struct epoll_event armed_event(const struct watch *watch)
{
    return (struct epoll_event){watch->spent ? EPOLLONESHOT : watch->event.events,
                                watch->event.data};
}

/* The kernel keeps a registration whose descriptor has closed, for as long as a duplicate is open.
 */
RARE static void control_orphan(const struct watch *watch, int operation)
{
    int duplicate = (int)kernel(fcntl, watch->sock->object.fd, F_DUPFD_CLOEXEC, watch->fd);

    if (duplicate < 0)
        return;
    control(watch->epoll, operation, duplicate, armed_event(watch));
    kernel(close, duplicate);
}

static void set_hidden(struct watch *watch, bool hidden)
{
    int operation = hidden ? EPOLL_CTL_DEL : EPOLL_CTL_ADD;

    if (hidden == watch->hidden)
        return;
    if (table_get(watch->fd) == &watch->sock->object)
        control(watch->epoll, operation, watch->fd, armed_event(watch));
    else
        control_orphan(watch, operation);
    watch->hidden = hidden;
}

APART static void attach(struct watch *watch)
{
    struct sock *sock = watch->sock;
    int companion = private_fd(&sock->companion);
    struct epoll_event event = {companion_events(watch), {.u64 = TOKEN | (uint32_t)companion}};
    bool hide = phase_is_pending(sock->watched_phase);

    set_hidden(watch, hide);
    /* A process that shares the set may have added the same companion. */
    if (!watch->beside && event.events && companion >= 0) {
        int result = control(watch->epoll, EPOLL_CTL_ADD, companion, event);

        watch->beside = result == 0 || result == -EEXIST;
    }
    if (sock->watched_phase == PHASE_LISTENING)
        listener_attend(sock);
    /* A thread may be waiting on the set already. */
    if (hide || sock->timer.next)
        epoll_add_timer(watch->epoll);
}

APART void watches_detach(struct sock *sock)
{
    for (struct watch *watch = sock->watches; watch; watch = watch->next_in_sock)
        detach(watch);
}

APART void watches_attach(struct sock *sock)
{
    for (struct watch *watch = sock->watches; watch; watch = watch->next_in_sock)
        attach(watch);
}

static void watches_drop(struct sock *sock)
{
    while (sock->watches) {
        /* After a fork, the set may be another process's too. */
        if (sock->watches->generation == process_generation())
            detach(sock->watches);
        free_watch(sock->watches);
    }
}

static const struct watcher watcher = {watches_detach, watches_attach, watches_drop};

void watch_spend(struct watch *watch)
{
    if (!(watch->event.events & EPOLLONESHOT))
        return;
    watch->spent = true;
    if (!watch->beside)
        return;
    detach(watch);
    attach(watch);
    if (!watch->hidden)
        control(watch->epoll, EPOLL_CTL_MOD, watch->fd, armed_event(watch));
}

void watch_rearm(struct watch *watch)
{
    if (watch->event.events & EPOLLONESHOT)
        control(watch->epoll, EPOLL_CTL_MOD, watch->fd, watch->event);
}

/* It has no companion and no timer, so its registrations are the kernel's alone. */
static bool is_settled(const struct sock *sock)
{
    return sock->watched_phase == PHASE_UPGRADED && !sock->timer.next;
}

static void replace_event(struct watch *watch, const struct epoll_event *event)
{
    bool moves = event->data.u64 != watch->event.data.u64;

    if (moves)
        unindex_watch(watch);
    watch->event = *event;
    watch->spent = false;
    if (moves)
        index_watch(watch);
}

static int add_watch(int epoll_fd, struct sock *sock, int fd, const struct epoll_event *event)
{
    bool hide = phase_is_pending(sock->watched_phase) && epoll_of(epoll_fd);
    int result = hide ? 0 : (int)kernel(epoll_ctl, epoll_fd, EPOLL_CTL_ADD, fd, event);

    if (result < 0)
        return result;
    /* An inherited set. */
    if (!epoll_of(epoll_fd))
        epoll_created(epoll_fd);

    struct epoll *epoll = epoll_of(epoll_fd);
    struct watch *watch = epoll ? pool_take(&watches) : NULL;
    if (!watch) {
        kernel(epoll_ctl, epoll_fd, EPOLL_CTL_DEL, fd, event);
        return -ENOMEM;
    }
    *watch = (struct watch){.epoll = epoll,
                            .sock = sock,
                            .next_in_sock = sock->watches,
                            .event = *event,
                            .fd = fd,
                            .generation = process_generation(),
                            .hidden = hide};
    tracking_set_watcher(&watcher);
    sock->watches = watch;
    list_append(&epoll->watches, &watch->in_epoll);
    if (!epoll->has_watches) /* an atomic store is dear, and some programs add for each request */
        epoll->has_watches = true;
    if (++watch_count > (size_t)BUCKET_LOAD << bucket_bits && bucket_bits < BUCKET_BITS_MAX)
        double_buckets();
    index_watch(watch);
    if (!is_settled(sock))
        attach(watch);
    return 0;
}

static int change_watch(struct watch *watch, int operation, const struct epoll_event *event)
{
    struct sock *sock = watch->sock;
    int result = 0;

    if (!watch->hidden)
        result = (int)kernel(epoll_ctl, watch->epoll->object.fd, operation, watch->fd, event);
    else if (operation != EPOLL_CTL_MOD && operation != EPOLL_CTL_DEL)
        result = operation == EPOLL_CTL_ADD ? -EEXIST : -EINVAL;
    if (result < 0)
        return result;

    /* Duplicates of a socket share one registration of its companion. */
    if (!is_settled(sock))
        watches_detach(sock);
    if (operation == EPOLL_CTL_DEL)
        free_watch(watch);
    else
        replace_event(watch, event);
    if (!is_settled(sock))
        watches_attach(sock);
    return 0;
}

int watch_control(int epoll_fd, int operation, struct sock *sock, int fd,
                  const struct epoll_event *event)
{
    int result = PASS;

    if (!event && operation != EPOLL_CTL_DEL)
        return PASS;
    sock_catch_up(sock);
    process_lock();

    const struct epoll *epoll = epoll_of(epoll_fd);
    struct watch *watch = epoll ? sock->watches : NULL;
    while (watch && (watch->epoll != epoll || watch->fd != fd))
        watch = watch->next_in_sock;
    if (watch)
        result = change_watch(watch, operation, event);
    else if (operation == EPOLL_CTL_ADD && sock->object.intercepted)
        result = add_watch(epoll_fd, sock, fd, event);
    process_unlock();
    return result;
}
