/* A listener's way to a restarted daemon, for a process that has lost any other (ipc/voucher.h). */
#pragma once

#include "ipc/voucher.h"

/* A connection that takes calls about the listener, as its accept queue did; or -1. */
int resume_connect(const struct voucher *voucher, uint64_t listener_cookie);
