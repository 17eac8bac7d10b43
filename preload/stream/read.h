/* Taking payload out of its frames. Under the receiver's lock. */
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

/*
 * Takes all that has come and fits: an edge-triggered program takes a short read to mean that
 * nothing is left. -EAGAIN if waiting could bring more, and 0 if not.
 */
ssize_t read_available(struct receiving *call);

/* Drops payload that is known to be there. */
void stream_discard(struct sock *sock, int fd, size_t size);
