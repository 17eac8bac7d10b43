/* The forwarder's dealings with the daemon, which relays the handshakes that the kernel cannot. */
#pragma once

#include "cli/forward/loop.h"
#include "ipc/admin_protocol.h"
#include "proto/reason.h"

struct upgrade {
    int listener;
    struct admin_server target;
    enum reason lapse; /* why the daemon is not serving the listener, or REASON_NONE */

    /* Private. */
    int session;
    struct watch replies; /* the call that asks for the accept queue, and then that queue */
};

void upgrade_init(struct upgrade *upgrade, int listener, struct admin_server target);

/* Asks the daemon to serve the listener, unless it is doing so or has been asked. */
void upgrade_ask(struct upgrade *upgrade);

/* Whether that question is still open. */
bool upgrade_is_pending(const struct upgrade *upgrade);

/* A non-blocking TCP socket that can reach `server`, and its address for that socket. */
int socket_for(const struct admin_server *server, union socket_address *address, socklen_t *size);
