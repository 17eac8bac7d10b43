/* One call that receives payload from an Upgraded Connection. */
#pragma once

#include "preload/state/sleep.h"
#include "preload/stream/wire.h"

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

    const struct wire_file *file; /* for splice: the pipe, in place of `into` */
};

/* One read from the kernel, with the call's control messages. It sleeps where that is safe. */
ssize_t receiving_read(struct receiving *call, struct iovec *pieces, size_t count);
