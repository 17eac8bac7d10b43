/* §2.3.3: a forwarder's listener answers nothing itself. Its SYNs go to this hook. */
#pragma once

#include "daemon/control/user.h"
#include "daemon/net/inspect.h"
#include "proto/segment.h"

/* The client's side of a forwarded connection, as the listener that its SYN came to has it. */
struct downstream {
    struct user *user;
    struct socket_facts facts;
    struct routing routing;
    int socket; /* unconnected, or -1 */
};

struct forwarder_hook {
    /* Owns the socket. Returns the ticket for a REPLY_HELD, or 0 if the SYN is dropped. */
    uint32_t (*hold)(void *context, const struct downstream *downstream, const struct segment *syn);
    void *context;
};
