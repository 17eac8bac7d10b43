#include "preload/ready/wait.h"

#include "preload/base/process.h"
#include "preload/base/signals.h"
#include "preload/ready/chores.h"

int wait_for(struct pollfd *entries, nfds_t count, int64_t deadline, const sigset_t *mask)
{
    int64_t until = earlier(deadline, chores_due());
    struct timespec left = until == NEVER ? (struct timespec){0} : time_until(until);
    int result = (int)CAUGHT(REAL(ppoll)(entries, count, until == NEVER ? NULL : &left, mask));

    if (result >= 0)
        chores_run();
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

    if (sock->shared->choices.has_timeouts && !process_is_sandboxed())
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

int sleeper_wait(struct sleeper *sleeper, const struct sock *sock, int fd, struct pollfd *entries,
                 nfds_t count)
{
    if (sleeper->deadline == 0)
        sleeper->deadline = socket_deadline(sock, fd, sleeper->timeout_option);
    else if (sleeper->deadline != NEVER && sleeper->deadline <= clock_now())
        return -EAGAIN;
    if (interrupted(sleeper))
        return -EINTR;

    int result = wait_for(entries, count, sleeper->deadline, NULL);
    if (result == -EINTR)
        return interrupted(sleeper) ? -EINTR : 0;
    /* The kernel's writer, too, gives up without a last look for room. */
    if (result == 0 && sleeper->deadline <= clock_now())
        return -EAGAIN;
    return result < 0 ? result : 0;
}
