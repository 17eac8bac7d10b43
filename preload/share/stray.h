/* A framed socket (state/mark.h) that has turned up with no state. */
#pragma once

#include "preload/state/sock.h"

/* If this process has the socket already, makes `fd` one more of its descriptors. */
bool stray_duplicate(int fd);

/* Looks for its state among the arenas of `holder`. It is held, with no descriptor; or NULL. */
struct sock *stray_find(int fd, pid_t holder);

/* The process behind a pidfd, or 0. */
pid_t pidfd_process(int pidfd);
