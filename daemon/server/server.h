/* The server's half of the daemon: listeners, and the handshakes that reach them. */
#pragma once

#include "daemon/control/call.h"
#include "daemon/daemon.h"

/* Needs the daemon's loop, configuration and raw sockets. */
struct server *server_new(struct daemon *daemon, GError **error);
void server_free(struct server *server);

/* Applies a reloaded configuration to the listeners that are already served. */
void server_reconfigure(struct server *server);

/* The handlers of REQUEST_LISTEN and REQUEST_PAUSE. */
void server_listen(struct call *call);
void server_pause(struct call *call);
