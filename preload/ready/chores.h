/*
 * Work that no event announces: noticing a silent daemon, finding a restarted one, and sending
 * the rest of a frame's head. With no thread of our own, it is done while the program waits.
 */
#pragma once

#include "preload/sock.h"

/* For the next tick; or for a given time. */
void chores_add(struct sock *sock);
void chores_schedule(struct sock *sock, int64_t when);

void chores_remove(struct sock *sock);

/* NEVER if there are none. */
int64_t chores_due(void);

/* Does them if they are due. No lock may be held. */
void chores_run(void);

/* A timerfd for epoll sets, to be watched edge-triggered; or -1. Under the process lock. */
int chores_timer(void);

void chores_forked(void);
