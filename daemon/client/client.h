/* The daemon's client half: it makes Dual Handshakes for programs' connects, and for probes. */
#pragma once

#include "daemon/admin/admin.h"
#include "daemon/control/call.h"

/* Needs the daemon's raw sockets, configuration and whitelist. */
struct clients *clients_new(struct daemon *daemon);

/* Leaves every connect that is under way to the kernel. */
void clients_free(struct clients *clients);

/* The handler of REQUEST_CONNECT. */
void client_connect(struct call *call);

extern const struct prober client_prober;
