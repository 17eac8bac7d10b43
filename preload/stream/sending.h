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
    unsigned signals;     /* likewise: enum record_signal */
    struct iovec control; /* the kernel's own control messages */

    const struct wire_file *file; /* for sendfile and splice, in place of `from` */
};

static inline bool sending_has_options(const struct sending *call)
{
    return call->options.size > 0 || call->signals;
}
