/*
 * Urgent data (RFC 6093). The urgent octet is payload, counted in its frame, so the kernel must
 * never drop it from the stream unseen. The kernel's socket therefore always has SO_OOBINLINE, and
 * we take the octet out of band for a program that has not.
 *
 * The kernel ends a read at the mark, but not one that begins there. A read that begins with a
 * header is therefore safe, and any other looks first.
 */
#pragma once

#include "preload/state/sock.h"

#include <poll.h>

enum next_octet {
    NEXT_NONE,
    NEXT_NORMAL, /* or an error, or the end */
    NEXT_URGENT,
};

/* What to ask poll. POLLIN alone then means that the next octet has come, and is not urgent. */
#define URGENT_POLL_EVENTS (POLLIN | POLLPRI | POLLRDHUP)

/*
 * An octet that has come can no longer become urgent, so one poll can answer for a wait and for the
 * read that follows. Before it, urgent_next_octet numbers the next octet of payload, from 1. It
 * gives 0 if a header is next, or if POLLPRI might wake a wait that has nothing to report.
 */
uint64_t urgent_next_octet(const struct sock *sock);
void urgent_note_poll(struct sock *sock, uint64_t octet, int events);

/* Under the receiver's lock, with payload ahead. */
enum next_octet urgent_look(struct sock *sock, int fd);

/* Likewise: a read goes past the mark. Drops the urgent octet unless it is wanted in line. */
ssize_t urgent_pass(struct sock *sock, int fd);

/* Likewise: leaves the mark that we stood at, and drops its octet, if another has overtaken it. */
void urgent_catch_up(struct sock *sock, int fd);

/* Likewise, after the program has set SO_OOBINLINE. */
void urgent_reconsider(struct sock *sock, int fd);

/* Likewise: a read begins, so the program no longer stands at a mark whose octet it took. */
void urgent_leave_mark(struct sock *sock);

/* Likewise, as SIOCATMARK. */
int urgent_at_mark(struct sock *sock, int fd);

/* Likewise, as recvmsg with MSG_OOB. */
ssize_t urgent_receive(struct sock *sock, int fd, struct msghdr *message, int flags);

/* Fills in the result of such a call. */
ssize_t urgent_give(struct msghdr *message, int flags, uint8_t octet);
