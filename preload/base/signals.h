/*
 * A handler may use the very socket that its thread was working on, or never return. So the
 * program's handlers run behind a trampoline, which puts a signal off while the library holds a
 * lock. That costs no system call unless one arrives. It also tells us what interrupted a wait.
 */
#pragma once

#include <signal.h>
#include <stdbool.h>
#include <sys/socket.h>

/* These nest. */
void signals_hold(void);
void signals_release(void);

/* Whether a hold keeps every handler of the program's from running. */
bool signals_hold_all(void);

/*
 * As recvmsg, for a sleep under one hold: a signal that is put off ends it with -EINTR, even if it
 * came just before the call or has SA_RESTART.
 */
ssize_t signals_receive(int fd, struct msghdr *message);

/* Raises SIGPIPE, as a send with these flags would on failing with EPIPE. */
void signals_raise_pipe(int send_flags);

/* How many handlers have run on this thread. */
unsigned signals_handled(void);

/* Whether the latest of them has SA_RESTART. */
bool signals_restart(void);

/* As sigaction. */
int signals_change(int number, const struct sigaction *action, struct sigaction *old);

/* For calls like signal: puts the trampoline in front of the new handler, and gives the old one. */
sighandler_t signals_adopt(int number, sighandler_t old);
