/* Waiting on an epoll set that may hold our tokens, or sockets that we intercept. */
#pragma once

#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/epoll.h>

/* With `precise`, the timeout is kept to the nanosecond, as by epoll_pwait2. */
int epoll_wait_ours(int fd, struct epoll_event *events, int capacity, int64_t deadline,
                    const sigset_t *mask, bool precise);
