#include "preload/state/sleep.h"

#include "preload/base/inlining.h"
#include "preload/base/process.h"
#include "preload/base/signals.h"
#include "preload/state/timer.h"

#include <sys/single_threaded.h>

enum {
    RECHECK_MS = 1000,
};

int wait_for(struct pollfd *entries, nfds_t count, int64_t deadline, const sigset_t *mask)
{
    int64_t until = earlier(deadline, timers_due());
    struct timespec left = until == NEVER ? (struct timespec){0} : time_until(until);
    int result = (int)CAUGHT(REAL(ppoll)(entries, count, until == NEVER ? NULL : &left, mask));

    if (result >= 0)
        timers_run();
    return result;
}

struct sleeper sleeper_begin(int timeout_option)
{
    return (struct sleeper){.timeout_option = timeout_option, .signals = signals_handled()};
}

static int64_t socket_deadline(const struct sock *sock, int fd, int option)
{
    struct timeval timeout = {0};
    socklen_t size = sizeof timeout;

    if (process_is_sandboxed()) {
        uint32_t milliseconds = sock->shared->choices.timeout_ms[option == SO_SNDTIMEO];

        return milliseconds ? deadline_after_ms((int)milliseconds) : NEVER;
    }
    if (sock->shared->choices.has_timeouts)
        kernel(getsockopt, fd, SOL_SOCKET, option, &timeout, &size);
    if (timeout.tv_sec == 0 && timeout.tv_usec == 0)
        return NEVER;
    return deadline_after(&(struct timespec){timeout.tv_sec, timeout.tv_usec * 1000});
}

/* signal(7): a socket call with a timeout is never restarted. */
static bool interrupted(struct sleeper *sleeper)
{
    if (sleeper->signals == signals_handled())
        return false;
    sleeper->signals = signals_handled();
    return sleeper->progressed || sleeper->deadline != NEVER || !signals_restart();
}

/* Another thread, or a handler, may have closed it, and the number may be in use again. */
static int unless_closed(const struct sock *sock, int fd, int result)
{
    return sock && table_get(fd) != &sock->object ? -EBADF : result;
}

static int sleep_in_poll(struct sleeper *sleeper, const struct sock *sock, int fd,
                         struct pollfd *entries, nfds_t count)
{
    if (sleeper->deadline == 0)
        sleeper->deadline = socket_deadline(sock, fd, sleeper->timeout_option);
    else if (sleeper->deadline != NEVER && sleeper->deadline <= clock_now())
        return -EAGAIN;
    if (interrupted(sleeper))
        return -EINTR;

    /* poll goes by number, so it would sleep on if this one came to mean something else. */
    int64_t recheck = __libc_single_threaded ? NEVER : deadline_after_ms(RECHECK_MS);
    int result = wait_for(entries, count, earlier(sleeper->deadline, recheck), NULL);
    if (result == -EINTR)
        return interrupted(sleeper) ? -EINTR : 0;
    /* The kernel's writer, too, gives up without a last look for room. */
    if (result == 0 && sleeper->deadline <= clock_now())
        return -EAGAIN;
    return result < 0 ? result : 0;
}

APART int sleeper_wait(struct sleeper *sleeper, const struct sock *sock, int fd,
                       struct pollfd *entries, nfds_t count)
{
    return unless_closed(sock, fd, sleep_in_poll(sleeper, sock, fd, entries, count));
}

bool sleeper_may_block(const struct sleeper *sleeper, const struct sock *sock)
{
    return !sleeper->progressed && !sock->shared->choices.has_timeouts && timers_due() == NEVER &&
           sleeper->signals == signals_handled() && !process_is_sandboxed();
}

int sleeper_woke(struct sleeper *sleeper, const struct sock *sock, int fd, int result)
{
    sleeper->signals = signals_handled();
    return unless_closed(sock, fd, result);
}
