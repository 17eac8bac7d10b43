/*
 * What the daemon knows of servers (§3.1), by address and port. It is kept on disk, and published
 * to programs as the hints of ipc/hints.h.
 */
#pragma once

#include "daemon/whitelist/setback.h"
#include "ipc/hints.h"

#include <uv.h>

struct whitelist;

struct whitelist_advice {
    enum hint state; /* HINT_NONE: try the Dual Handshake */
    uint32_t rtt_us; /* 0 if unknown */
    bool pinned;
};

/*
 * Never fails: it warns, and does without a file that it cannot use. This replaces the hints beside
 * `socket_path`, so call it once that path is known to be this daemon's. `config` must outlive it.
 */
struct whitelist *whitelist_open(uv_loop_t *loop, const struct config *config,
                                 const char *state_dir, const char *socket_path);

/* Retires the hints and starts a last save. The loop must then run until it has nothing to do. */
void whitelist_close(struct whitelist *whitelist);

/* Applies a reloaded configuration to the entries. */
void whitelist_reconfigure(struct whitelist *whitelist);

/* Counts as a hit. */
struct whitelist_advice whitelist_lookup(struct whitelist *whitelist,
                                         const struct endpoint *server);

/*
 * Records what became of one SYN-U. HINT_BLOCKED is a silence: the SYN-U got no answer, although
 * the Ordinary SYN did. It takes three in a row to demote an upgraded server, and nothing changes
 * a pin. `rtt_us` is 0 if there is no sample.
 */
void whitelist_learn(struct whitelist *whitelist, const struct endpoint *server, enum hint state,
                     uint32_t rtt_us);

/* The same for what holds only of some SYN-Us. */
enum hint whitelist_find_setback(const struct whitelist *whitelist, const struct setback_key *key);
void whitelist_learn_setback(struct whitelist *whitelist, const struct setback_key *key,
                             enum hint state);
