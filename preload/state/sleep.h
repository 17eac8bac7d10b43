/* Sleeping on the program's behalf, with the kernel's rules for timeouts and signals. */
#pragma once

#include "preload/base/sys.h"
#include "preload/state/sock.h"

#include <signal.h>

/* As ppoll, and a cancellation point. It returns 0 early, after running timers. */
int wait_for(struct pollfd *entries, nfds_t count, int64_t deadline, const sigset_t *mask);

/* One blocking call on a socket, which may sleep many times. */
struct sleeper {
    int timeout_option; /* SO_RCVTIMEO or SO_SNDTIMEO */
    unsigned signals;
    int64_t deadline; /* 0 until the first sleep */
    bool progressed;  /* so any signal ends the call */
};

struct sleeper sleeper_begin(int timeout_option);

/*
 * 0 when it is worth trying again; else -EAGAIN, -EINTR, or -EBADF once `fd` no longer leads to
 * `sock`. Without a `sock`, the caller sets the deadline.
 */
int sleeper_wait(struct sleeper *sleeper, const struct sock *sock, int fd, struct pollfd *entries,
                 nfds_t count);

/* Whether a plain blocking call would do: there is no timeout, timer or signal to answer for. */
bool sleeper_may_block(const struct sleeper *sleeper, const struct sock *sock);

/* After such a call, with its result. Returns as sleeper_wait does. */
int sleeper_woke(struct sleeper *sleeper, const struct sock *sock, int fd, int result);
