/*
 * What the library does when code turns up that can use the process's sockets behind its back. New
 * sockets stay plain, listeners go back to the kernel, and framed connections get a relay.
 */
#pragma once

#include "proto/reason.h"

/* `reason` is for state/obstacle.h. It may be called again. */
void retreat(enum reason reason);
