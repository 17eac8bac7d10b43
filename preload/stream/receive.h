/* One call that receives payload from an Upgraded Connection. */
#pragma once

#include "preload/base/span.h"
#include "preload/ready/wait.h"

struct receiving {
    struct sock *sock;
    int fd;
    int flags;
    size_t size;
    size_t done;
    struct span into;
    struct sleeper sleeper;
    bool may_sleep;

    struct msghdr *message; /* for control messages, or NULL */
    size_t control_capacity;

    /* For splice: moves up to `size` octets of payload without waiting, in place of `into`. */
    ssize_t (*carry)(struct receiving *call, size_t size);
};

/* Under the receiver's lock: drops payload that is known to be there. */
void stream_discard(struct sock *sock, int fd, size_t size);

/* Returns as recv does. */
ssize_t stream_receive(struct receiving *call);
