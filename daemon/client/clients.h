/* What the client half's files share. */
#pragma once

#include "daemon/client/client.h"
#include "daemon/client/holder.h"
#include "daemon/daemon.h"

/* A port that a handshake holds, by which its segments find it. */
struct reservation {
    struct holder holder;
    struct handshake *handshake;
    bool overheard;
};

struct clients {
    struct daemon *daemon;
    struct holders *holders;
    struct fast_open_cache *fast_open;
    GHashTable *reservations; /* a set, by both ends */
    GArray *overheard[2];     /* of local ports, by "is IPv4" */
    GQueue handshakes;
    GQueue connects;
};

/*
 * Whether all that is sent to these ports is heard, and not just SYN/ACKs and RSTs. It is slow to
 * change, and past a limit on ports it does nothing.
 */
void clients_overhear(struct clients *clients, struct reservation *reservations, unsigned count,
                      bool overheard);

/* Leaves each connect to the kernel. */
void connects_stop(struct clients *clients);
