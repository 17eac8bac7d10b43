/* One Upgraded Connection from the daemon to itself, with data both ways. */
#pragma once

#include "ipc/admin_protocol.h"

struct exchange_result {
    struct admin_self_test verdict;
    bool unreachable; /* loopback is down or refuses, which costs next to nothing to find out */
    bool delayed;     /* it took far longer than it waited, so handshake timers may have run out */
};

/* Blocks. Never call it from the handler of a call or a segment, whose buffers it would reuse. */
struct exchange_result exchange_run(void);
