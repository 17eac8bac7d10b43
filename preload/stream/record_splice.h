/* splice from an encrypted connection to a pipe. Under the receiver's lock. */
#pragma once

#include "preload/stream/receiving.h"

/* As opener_read. */
ssize_t record_splice(struct receiving *call);
