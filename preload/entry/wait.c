#include "preload/base/inlining.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/entry/entry.h"
#include "preload/entry/flags.h"
#include "preload/ready/epoll.h"
#include "preload/ready/poll.h"
#include "preload/ready/watch.h"

EXPORT int __poll_chk(struct pollfd *entries, nfds_t count, int timeout, size_t capacity);
EXPORT int __ppoll_chk(struct pollfd *entries, nfds_t count, const struct timespec *timeout,
                       const sigset_t *mask, size_t capacity);

EXPORT int poll(struct pollfd *entries, nfds_t count, int timeout)
{
    if (!poll_needs_us(entries, count))
        return REAL(poll)(entries, count, timeout);
    return (int)to_libc(poll_ours(entries, count, deadline_after_ms(timeout), NULL));
}
EXPORT_ALIAS(__poll, poll);

EXPORT int ppoll(struct pollfd *entries, nfds_t count, const struct timespec *timeout,
                 const sigset_t *mask)
{
    if (!poll_needs_us(entries, count) || !timeout_is_valid(timeout))
        return REAL(ppoll)(entries, count, timeout, mask);
    return (int)to_libc(poll_ours(entries, count, deadline_after(timeout), mask));
}

int __poll_chk(struct pollfd *entries, nfds_t count, int timeout, size_t capacity)
{
    if (count > capacity / sizeof *entries)
        __chk_fail();
    return poll(entries, count, timeout);
}

int __ppoll_chk(struct pollfd *entries, nfds_t count, const struct timespec *timeout,
                const sigset_t *mask, size_t capacity)
{
    if (count > capacity / sizeof *entries)
        __chk_fail();
    return ppoll(entries, count, timeout, mask);
}

EXPORT int select(int count, fd_set *readable, fd_set *writable, fd_set *urgent,
                  struct timeval *timeout)
{
    fd_set *const sets[] = {readable, writable, urgent};

    if (!select_needs_us(count, sets) || (timeout && (timeout->tv_sec < 0 || timeout->tv_usec < 0)))
        return REAL(select)(count, readable, writable, urgent, timeout);
    if (!timeout)
        return (int)to_libc(select_ours(count, sets, NEVER, NULL));

    struct timespec left = {earlier(timeout->tv_sec, INT32_MAX) + timeout->tv_usec / 1000000,
                            timeout->tv_usec % 1000000 * 1000};
    int64_t deadline = deadline_after(&left);
    int result = select_ours(count, sets, deadline, NULL);

    left = time_until(deadline);
    *timeout = (struct timeval){left.tv_sec, left.tv_nsec / 1000};
    return (int)to_libc(result);
}
EXPORT_ALIAS(__select, select);

EXPORT int pselect(int count, fd_set *readable, fd_set *writable, fd_set *urgent,
                   const struct timespec *timeout, const sigset_t *mask)
{
    fd_set *const sets[] = {readable, writable, urgent};

    if (!select_needs_us(count, sets) || !timeout_is_valid(timeout))
        return REAL(pselect)(count, readable, writable, urgent, timeout, mask);
    return (int)to_libc(select_ours(count, sets, deadline_after(timeout), mask));
}

static int created(int fd)
{
    if (fd >= 0 && !process_is_vfork_child())
        epoll_created(fd);
    return fd;
}

EXPORT int epoll_create(int size)
{
    return created(REAL(epoll_create)(size));
}

EXPORT int epoll_create1(int flags)
{
    return created(REAL(epoll_create1)(flags));
}

FLAT static int control_socket(int epoll, int operation, int fd, struct epoll_event *event)
{
    return OR_PASS(WITH_SOCK(fd, watch_control(epoll, operation, sock, fd, event)),
                   REAL(epoll_ctl)(epoll, operation, fd, event));
}

EXPORT int epoll_ctl(int epoll, int operation, int fd, struct epoll_event *event)
{
    return table_intercepts(fd) ? control_socket(epoll, operation, fd, event)
                                : REAL(epoll_ctl)(epoll, operation, fd, event);
}

EXPORT int epoll_wait(int fd, struct epoll_event *events, int capacity, int timeout)
{
    return OR_PASS(epoll_wait_ours(fd, events, capacity, deadline_after_ms(timeout), NULL, false),
                   REAL(epoll_wait)(fd, events, capacity, timeout));
}

EXPORT int epoll_pwait(int fd, struct epoll_event *events, int capacity, int timeout,
                       const sigset_t *mask)
{
    return OR_PASS(epoll_wait_ours(fd, events, capacity, deadline_after_ms(timeout), mask, false),
                   REAL(epoll_pwait)(fd, events, capacity, timeout, mask));
}

EXPORT int epoll_pwait2(int fd, struct epoll_event *events, int capacity,
                        const struct timespec *timeout, const sigset_t *mask)
{
    return OR_PASS(timeout_is_valid(timeout)
                       ? epoll_wait_ours(fd, events, capacity, deadline_after(timeout), mask, true)
                       : PASS,
                   REAL(epoll_pwait2)(fd, events, capacity, timeout, mask));
}
