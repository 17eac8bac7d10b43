#include "preload/state/timer.h"

#include "preload/base/inlining.h"
#include "preload/base/lock.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/state/descriptor.h"

#include <sys/timerfd.h>

static struct link timers = {&timers, &timers};
static size_t count;
static _Atomic int64_t due = NEVER;
static struct object timer;
static timer_handler *handler;

void timers_set_handler(timer_handler *hook)
{
    handler = hook;
}

static void arm_timer(void)
{
    struct itimerspec at = {.it_value = {due / SECOND, due % SECOND}};

    if (private_fd(&timer) >= 0 && due != NEVER)
        kernel(timerfd_settime, private_fd(&timer), TFD_TIMER_ABSTIME, &at, NULL);
}

void timers_schedule(struct sock *sock, int64_t when)
{
    process_lock();
    if (!sock->timer.next && sock->object.descriptors > 0) {
        list_append(&timers, &sock->timer);
        count++;
    }
    if (when < due) {
        due = when > 0 ? when : 1; /* 0 would stop the timer */
        arm_timer();
    }
    process_unlock();
}

void timers_add(struct sock *sock)
{
    timers_schedule(sock, deadline_after_ms(TIMER_TICK_MS));
}

void timers_remove(struct sock *sock)
{
    count -= sock->timer.next != NULL;
    list_remove(&sock->timer);
    /* A timer is left to run out, which is cheaper than setting it for each connect. */
    if (count == 0 && private_fd(&timer) < 0)
        due = NEVER;
}

int64_t timers_due(void)
{
    return process_is_sandboxed() ? NEVER : due;
}

static struct sock *take_next(void)
{
    struct sock *sock = NULL;

    process_lock();
    if (!list_is_empty(&timers)) {
        sock = container_of(timers.next, struct sock, timer);
        timers_remove(sock);
        sock_retain(sock);
    }
    process_unlock();
    return sock;
}

RARE void timers_run(void)
{
    if (timers_due() == NEVER || clock_now() < due)
        return;
    process_lock();
    size_t left = count;
    due = NEVER;
    process_unlock();

    for (struct sock *sock; left > 0 && (sock = take_next()); left--) {
        int64_t next = handler(sock);

        if (next != NEVER)
            timers_schedule(sock, next);
        sock_release(sock);
    }
}

int timers_fd(void)
{
    if (private_fd(&timer) < 0) {
        int fd = (int)kernel(timerfd_create, CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK);

        private_open(&timer, OBJECT_PRIVATE, private_raise(fd));
        arm_timer();
    }
    return private_fd(&timer);
}

void timers_forked(void)
{
    private_close(&timer);
}
