/*
 * Urgent data on an encrypted connection. The Urgent option says which octet it is. TCP's pointer,
 * which anyone on the path could move, only raises POLLPRI and SIGURG. Under the receiver's lock.
 */
#pragma once

#include "preload/state/sock.h"

#include <sys/socket.h>

/* As SIOCATMARK. */
int record_urgent_at_mark(struct sock *sock, int fd);

/* As recvmsg with MSG_OOB. */
ssize_t record_urgent_receive(struct sock *sock, int fd, struct msghdr *message, int flags);
