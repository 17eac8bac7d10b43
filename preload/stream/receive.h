/* One call that receives payload from an Upgraded Connection. */
#pragma once

#include "preload/stream/read.h"

#include <inspace.h>

/* Returns as recv does. */
ssize_t stream_receive(struct receiving *call);

/* As recvmsg with MSG_OOB. */
ssize_t stream_receive_urgent(struct sock *sock, int fd, struct msghdr *message, int flags);

/* As SIOCATMARK. */
int stream_at_mark(struct sock *sock, int fd);

enum option_outlook {
    OPTION_QUEUED,
    OPTION_MAY_ARRIVE,     /* when the kernel's socket becomes readable */
    OPTION_BEHIND_PAYLOAD, /* or the stream has ended */
};

enum option_outlook stream_option_outlook(struct sock *sock, int fd);

/* The next option for the program, if one has come ahead of any payload. */
bool stream_next_option(struct sock *sock, int fd, struct inspace_option *out);
