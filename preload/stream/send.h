/* One call that sends payload or options on an Upgraded Connection. */
#pragma once

#include "preload/base/span.h"
#include "preload/ready/wait.h"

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

    /* For sendfile and splice: moves up to `size` octets of payload, in place of `from`. */
    ssize_t (*carry)(struct sending *call, size_t size);
};

/* Returns as send does, but 0 if the options went and no payload did. */
ssize_t stream_send(struct sending *call);
