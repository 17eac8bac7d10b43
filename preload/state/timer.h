/*
 * Work that no event announces: noticing a silent daemon, finding a restarted one, and sending
 * the rest of a frame's head. With no thread of our own, it is done while the program waits.
 */
#pragma once

#include "preload/state/sock.h"

enum {
    TIMER_TICK_MS = 100,
};

/* Hook: does a socket's work, and returns when to do it again, or NEVER. Set at start-up. */
typedef int64_t timer_handler(struct sock *sock);
void timers_set_handler(timer_handler *hook);

/* For the next tick; or for a given time. */
void timers_add(struct sock *sock);
void timers_schedule(struct sock *sock, int64_t when);

void timers_remove(struct sock *sock);

/* NEVER if there are none. */
int64_t timers_due(void);

/* Runs them if they are due. No lock may be held. */
void timers_run(void);

/* A timerfd for epoll sets, to be watched edge-triggered; or -1. Under the process lock. */
int timers_fd(void);

void timers_forked(void);
