/*
 * A framed socket is marked in the kernel, so that a process which comes by it without its state
 * knows not to read it. The mark is SO_NO_CHECK, which means nothing to TCP.
 */
#pragma once

#include "preload/base/sys.h"

static inline void mark_set(int fd, bool framed)
{
    socket_set(fd, SOL_SOCKET, SO_NO_CHECK, framed);
}

static inline bool mark_is_set(int fd)
{
    return socket_get(fd, SOL_SOCKET, SO_NO_CHECK) > 0;
}
