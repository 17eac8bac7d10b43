#include "preload/ready/epoll.h"

#include "preload/base/inlining.h"
#include "preload/base/lock.h"
#include "preload/base/process.h"
#include "preload/base/signals.h"
#include "preload/base/sys.h"
#include "preload/open/accept_queue.h"
#include "preload/open/handshake.h"
#include "preload/ready/watch.h"
#include "preload/state/timer.h"
#include "preload/state/tracking.h"
#include "preload/stream/peek.h"

#include <limits.h>

enum {
    READABLE = EPOLLIN | EPOLLRDNORM,
    WRITABLE = EPOLLOUT | EPOLLWRNORM,
};

/* One batch of events from the kernel, filtered in place. */
struct batch {
    struct epoll *epoll;
    struct epoll_event *events;
    int count;
};

/* Turns a companion's event into `ready`, as far as the program asked for that. */
static void report_for_companion(struct batch *batch, struct sock *sock, struct epoll_event *event,
                                 uint32_t ready)
{
    process_lock();
    struct watch *watch = watch_by_sock(batch->epoll, sock);

    *event = (struct epoll_event){0};
    if (watch && !watch->spent && (watch->event.events & ready)) {
        *event = (struct epoll_event){watch->event.events & ready, watch->event.data};
        watch_spend(watch);
    }
    process_unlock();
}

static struct sock *hold_by_companion(int companion)
{
    struct sock *sock = NULL;

    process_lock();
    if (table_kind(companion) == OBJECT_COMPANION)
        sock = container_of(table_get(companion), struct sock, companion);
    if (sock && !sock_retain(sock))
        sock = NULL;
    process_unlock();
    return sock;
}

/* A listener can be reported by the kernel and through its queue in one batch. */
static void merge_twin(const struct batch *batch, struct epoll_event *event)
{
    for (struct epoll_event *other = batch->events; other < batch->events + batch->count; other++)
        if (other != event && other->events && other->data.u64 == event->data.u64) {
            other->events |= event->events;
            event->events = 0;
        }
}

RARE static void take_token(struct batch *batch, struct epoll_event *event)
{
    struct sock *sock = hold_by_companion((int)(uint32_t)event->data.u64);
    int events = (int)event->events;

    event->events = 0;
    if (!sock) {
        timers_run();
        return;
    }

    int fd = sock->object.fd;
    enum phase phase = handshake_refresh(sock, fd);
    if (phase == PHASE_LISTENING && accept_queue_is_ready(sock, fd, events)) {
        report_for_companion(batch, sock, event, READABLE);
        merge_twin(batch, event);
    } else if (phase == PHASE_DEFERRED && (events & EPOLLOUT)) {
        report_for_companion(batch, sock, event, WRITABLE);
        if (!event->events)
            handshake_release(sock, NULL, 0);
    }
    sock_release(sock);
}

/* Held, if the event needs a closer look. */
static struct sock *hold_by_event(const struct batch *batch, const struct epoll_event *event)
{
    process_lock();
    struct watch *watch = watch_by_data(batch->epoll, event->data.u64);
    struct sock *sock = watch && sock_retain(watch->sock) ? watch->sock : NULL;

    if (sock && watch->beside)
        watch_spend(watch);
    process_unlock();
    return sock;
}

static void rearm(const struct batch *batch, const struct epoll_event *event)
{
    process_lock();
    struct watch *watch = watch_by_data(batch->epoll, event->data.u64);

    if (watch)
        watch_rearm(watch);
    process_unlock();
}

static bool is_false_alarm(struct sock *sock, uint32_t events)
{
    if (!(events & READABLE) || (events & (EPOLLERR | EPOLLHUP | EPOLLRDHUP)))
        return false;
    if (!(events & EPOLLPRI) && peek_is_trusted(sock))
        return false;
    /* If the socket is empty, the event may be another descriptor's with the same data. */
    return poll_now(sock->object.fd, POLLIN) && !peek_readable(sock, sock->object.fd);
}

static void check_event(struct batch *batch, struct epoll_event *event)
{
    struct sock *sock = hold_by_event(batch, event);

    if (!sock)
        return;

    /* Another thread or process may have begun to connect it. */
    enum phase phase = sock_catch_up(sock);
    if (phase_is_pending(phase))
        event->events = 0;
    if (phase == PHASE_UPGRADED && is_false_alarm(sock, event->events)) {
        event->events &= ~(uint32_t)READABLE;
        if (!event->events)
            rearm(batch, event);
    }
    if (event->events && sock->shared->status.error)
        event->events |= EPOLLERR;
    sock_release(sock);
}

static bool is_token(const struct epoll_event *event)
{
    return (event->data.u64 & TOKEN_MASK) == TOKEN;
}

static int filter(struct batch *batch)
{
    struct epoll_event *end = batch->events + batch->count;
    int kept = 0;

    for (struct epoll_event *event = batch->events; event < end; event++) {
        if (is_token(event))
            take_token(batch, event);
        else if (batch->epoll->has_watches && (event->events & (READABLE | EPOLLHUP)))
            check_event(batch, event);
    }
    for (struct epoll_event *event = batch->events; event < end; event++)
        if (event->events)
            batch->events[kept++] = *event;
    return kept;
}

static int kernel_wait(int fd, struct epoll_event *events, int capacity, int64_t deadline,
                       const sigset_t *mask, bool precise)
{
    struct timespec left = deadline == NEVER ? (struct timespec){0} : time_until(deadline);
    int64_t milliseconds = left.tv_sec * 1000 + (left.tv_nsec + MILLISECOND - 1) / MILLISECOND;
    int timeout = deadline == NEVER ? -1 : (int)earlier(milliseconds, INT_MAX);

    if (precise)
        return (int)CAUGHT(
            REAL(epoll_pwait2)(fd, events, capacity, timeout < 0 ? NULL : &left, mask));
    if (mask)
        return (int)CAUGHT(REAL(epoll_pwait)(fd, events, capacity, timeout, mask));
    return (int)CAUGHT(REAL(epoll_wait)(fd, events, capacity, timeout));
}

FLAT int epoll_wait_ours(int fd, struct epoll_event *events, int capacity, int64_t deadline,
                         const sigset_t *mask, bool precise)
{
    struct batch batch = {.epoll = epoll_of(fd), .events = events};
    unsigned signals = signals_handled();

    if (!batch.epoll)
        return PASS;
    for (bool late = false;;) {
        if (timers_due() != NEVER && batch.epoll->timer_owner != process_id()) {
            process_lock();
            epoll_add_timer(batch.epoll);
            process_unlock();
        }
        batch.count = kernel_wait(fd, events, capacity, deadline, mask, precise);
        if (batch.count <= 0)
            return batch.count;

        int kept = filter(&batch);
        if (kept > 0 || late)
            return kept;
        if (signals != signals_handled())
            return -EINTR;
        late = deadline != NEVER && deadline <= clock_now();
    }
}
