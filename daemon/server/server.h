/* The server's half of the daemon: listeners, and the handshakes that reach them. */
#pragma once

#include "daemon/control/session.h"
#include "daemon/control/voucher.h"
#include "daemon/crypto/identity.h"
#include "daemon/net/raw.h"
#include "daemon/server/forwarder.h"

/* All of these must outlive the server. */
struct server_needs {
    uv_loop_t *loop;
    const struct config *config;
    struct raw *raw;
    struct sessions *sessions; /* accept queues are sessions too */
    struct forwarder_hook forwarder;
    struct identity *identity; /* these two may be NULL */
    const struct vouchers *vouchers;
};

struct server *server_new(const struct server_needs *needs, GError **error);
void server_free(struct server *server);

/* Applies a reloaded configuration to the listeners that are already served. */
void server_reconfigure(struct server *server);

/* Has listeners declined for `reason`, or no longer if that is REASON_NONE. None may be served. */
void server_veto(struct server *server, enum reason reason);

/* REQUEST_LISTEN and REQUEST_PAUSE. */
void server_listen(struct server *server, struct call *call);
void server_pause(struct server *server, struct call *call);

/* For what RAW_SERVER hears. */
void server_receive(struct server *server, const struct segment *segment,
                    const struct arrival *arrival);
