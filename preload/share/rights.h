/* Sockets of ours in SCM_RIGHTS. */
#pragma once

#include "preload/state/sock.h"

bool rights_are_in(struct msghdr message);

/* As sendmsg, or PASS if the message holds none. */
ssize_t rights_send(int fd, const struct msghdr *message, int flags);

/* After recvmsg has succeeded on `channel`. */
void rights_received(int channel, struct msghdr *message, int flags);

/* Readies a socket for a program without the library. True if it needs a relay. */
bool sock_hand_over(struct sock *sock, int fd);
