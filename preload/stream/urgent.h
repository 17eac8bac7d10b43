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

enum next_octet {
    NEXT_NONE,
    NEXT_NORMAL, /* or an error, or the end */
    NEXT_URGENT,
};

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
