/* Sending on an Upgraded Connection, with the kernel's rules for blocking, errors and SIGPIPE. */
#pragma once

#include "preload/stream/sending.h"

/* Returns as send does, but 0 if the options went and no payload did. */
ssize_t stream_send(struct sending *call);
