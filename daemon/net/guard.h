/*
 * Keeps the kernel from answering segments that no socket is ready for. A socket whose filter
 * drops everything absorbs them, where the lack of a socket would draw a reset.
 */
#pragma once

#include "proto/endpoint.h"

/* Has `fd` drop whatever reaches it, or stop doing so. */
bool guard_mute(int fd);
bool guard_unmute(int fd);

/*
 * A mute listener on `local`, which takes what no connection there does, until it is closed.
 * `device` may be 0. Meanwhile only a bind in repair mode can have that port. -1 on failure.
 */
int guard_port(const struct endpoint *local, int device);
