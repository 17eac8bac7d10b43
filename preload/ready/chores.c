#include "preload/ready/chores.h"

#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/descriptor.h"
#include "preload/open/listener.h"
#include "preload/stream/stream.h"

#include <sys/timerfd.h>

enum {
    TICK_MS = 100,
};

static struct link chores = {&chores, &chores};
static size_t count;
static _Atomic int64_t due = NEVER;
static struct object timer;

static void arm_timer(void)
{
    struct itimerspec at = {.it_value = {due / SECOND, due % SECOND}};

    if (private_fd(&timer) >= 0 && due != NEVER)
        kernel(timerfd_settime, private_fd(&timer), TFD_TIMER_ABSTIME, &at, NULL);
}

void chores_schedule(struct sock *sock, int64_t when)
{
    process_lock();
    if (!sock->chore.next && sock->object.descriptors > 0) {
        list_append(&chores, &sock->chore);
        count++;
    }
    if (when < due) {
        due = when > 0 ? when : 1; /* 0 would stop the timer */
        arm_timer();
    }
    process_unlock();
}

void chores_add(struct sock *sock)
{
    chores_schedule(sock, deadline_after_ms(TICK_MS));
}

void chores_remove(struct sock *sock)
{
    count -= sock->chore.next != NULL;
    list_remove(&sock->chore);
    /* A timer is left to run out, which is cheaper than setting it for each connect. */
    if (count == 0 && private_fd(&timer) < 0)
        due = NEVER;
}

int64_t chores_due(void)
{
    return process_is_sandboxed() ? NEVER : due;
}

static int64_t do_chore(struct sock *sock)
{
    int fd = sock->object.fd;
    enum phase phase = fd < 0 ? PHASE_FREE : sock_refresh(sock, fd);

    if (phase == PHASE_LISTENING)
        return listener_chore(sock, fd);
    if (phase_is_pending(phase) || (phase == PHASE_UPGRADED && !stream_flush(sock, fd)))
        return deadline_after_ms(TICK_MS);
    return NEVER;
}

static struct sock *take_chore(void)
{
    struct sock *sock = NULL;

    process_lock();
    if (!list_is_empty(&chores)) {
        sock = container_of(chores.next, struct sock, chore);
        chores_remove(sock);
        sock_retain(sock);
    }
    process_unlock();
    return sock;
}

void chores_run(void)
{
    if (chores_due() == NEVER || clock_now() < due)
        return;
    process_lock();
    size_t left = count;
    due = NEVER;
    process_unlock();

    for (struct sock *sock; left > 0 && (sock = take_chore()); left--) {
        int64_t next = do_chore(sock);

        if (next != NEVER)
            chores_schedule(sock, next);
        sock_release(sock);
    }
}

int chores_timer(void)
{
    if (private_fd(&timer) < 0) {
        int fd = (int)kernel(timerfd_create, CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK);

        private_open(&timer, OBJECT_PRIVATE, private_raise(fd));
        arm_timer();
    }
    return private_fd(&timer);
}

void chores_forked(void)
{
    private_close(&timer);
}
