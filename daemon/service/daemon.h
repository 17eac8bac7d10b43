/* The daemon's parts, and the order in which they start and stop. All run on one loop. */
#pragma once

#include "daemon/base/config.h"
#include "daemon/control/voucher.h"
#include "daemon/crypto/identity.h"

#include <glib.h>
#include <stdbool.h>
#include <uv.h>

struct daemon {
    uv_loop_t *loop;
    const char *socket_path;
    const char *state_dir;
    const char *key_dir;
    const char *config_path;
    bool config_required; /* it was named on the command line, so it must exist */

    struct config config;
    struct control_socket *control_socket;
    struct whitelist *whitelist;
    struct identity identity;
    struct rules *rules;
    struct raw *raw;
    struct holders *holders;
    struct users *users;
    struct sessions *sessions;
    struct vouchers vouchers;
    struct resume *resume;
    struct clients *clients;
    struct flows *flows;
    struct server *server;
    struct admin *admin;
    struct self_test *self_test;
};

/* Once it returns true, the socket is there and is served. Either way, daemon_stop follows. */
bool daemon_start(struct daemon *daemon, GError **error);

/* SIGHUP. */
void daemon_reload(struct daemon *daemon);

/* Closes every handle, so that the loop runs out. */
void daemon_stop(struct daemon *daemon);
