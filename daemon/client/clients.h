/* What the client half's files share. */
#pragma once

#include "daemon/client/client.h"
#include "daemon/client/holder.h"
#include "daemon/daemon.h"

/* A port that a handshake holds, by which its segments find it. */
struct reservation {
    struct holder holder;
    struct handshake *handshake;
};

struct clients {
    struct daemon *daemon;
    struct holders *holders;
    struct fast_open_cache *fast_open;
    GHashTable *reservations; /* a set, by both ends */
    GQueue handshakes;
    GQueue connects;
};

/* Leaves each connect to the kernel. */
void connects_stop(struct clients *clients);
