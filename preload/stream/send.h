/* One call that sends payload or options on an Upgraded Connection. */
#pragma once

#include "preload/state/sleep.h"
#include "preload/stream/wire.h"

struct sending {
    struct sock *sock;
    int fd;
    int flags;
    size_t size;
    size_t done;
    struct span from;
    struct sleeper sleeper;

    struct bytes options; /* emptied once they are on their way */
    struct iovec control; /* the kernel's own control messages */

    const struct wire_file *file; /* for sendfile and splice, in place of `from` */
};

/* Returns as send does, but 0 if the options went and no payload did. */
ssize_t stream_send(struct sending *call);
