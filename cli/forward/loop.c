#include "cli/forward/loop.h"

#include <sys/epoll.h>
#include <unistd.h>

static int epoll = -1;

bool loop_open(void)
{
    epoll = epoll_create1(EPOLL_CLOEXEC);
    return epoll >= 0;
}

void loop_turn(int timeout_ms)
{
    struct epoll_event event;

    if (epoll_wait(epoll, &event, 1, timeout_ms) == 1) {
        struct watch *watch = event.data.ptr;

        watch->ready(watch->owner);
    }
}

bool watch_for(struct watch *watch, uint32_t events)
{
    struct epoll_event event = {.events = events, .data.ptr = watch};
    int operation = !events ? EPOLL_CTL_DEL : watch->events ? EPOLL_CTL_MOD : EPOLL_CTL_ADD;

    if (events != watch->events && epoll_ctl(epoll, operation, watch->fd, &event) < 0)
        return false;
    watch->events = events;
    return true;
}

void watch_close(struct watch *watch)
{
    if (watch->fd < 0)
        return;
    watch_for(watch, 0);
    close(watch->fd);
    watch->fd = -1;
}
