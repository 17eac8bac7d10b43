/*
 * End belongs to the last close of all, which the kernel does not point out. So while a socket
 * whose peer wants End is shared, each process has a POSIX lock on it, which the kernel drops
 * however the process lets go. One that cannot have its lock yet is counted instead, as *joining*.
 * If it never does join, no End is sent: the peer may get an error, but nobody's writes are cut
 * off.
 */
#pragma once

#include "preload/state/sock.h"

/* Under the process lock: before fork, and in its child. */
void holders_forking(void);
void holders_forked(void);

/* Around exec or a message: in the sender, and in the receiver. */
void holders_expect(struct sock *sock);
void holders_arrive(struct sock *sock);

/* Closing any duplicate drops the lock. Under the sender's lock, before that. */
void holders_pause(struct sock *sock);

/* Takes the lock, if this process is joining. For reads and writes to call. */
void holders_join(struct sock *sock, int fd);

/* Under the sender's lock, before this process's last close. Whether nobody else holds it. */
bool holders_leave(struct sock *sock, int fd);

static inline bool peer_wants_end(const struct sock *sock)
{
    return sock->shared->encrypted && sock_encryption(sock)->session.peer.wants_end;
}
