/*
 * `inspace probe`: handshakes with no socket behind them, none of which is completed. The first is
 * a Dual Handshake. A server that is upgraded, or that resets both SYNs as one that requires
 * encryption does, is then sent a lone SYN-U with a key.
 */
#pragma once

#include "daemon/client/handshake.h"
#include "daemon/client/key_offer.h"
#include "ipc/handshake.h"

struct probe_request {
    struct user *user;
    struct endpoint server;
    uint32_t scope_id;
    struct identity *identity; /* must outlive the probe */
    enum kem_policy kem_policy;
};

struct probe_observer {
    void (*step)(void *context, const struct probe_step *step); /* of the Dual Handshake */

    /* The probe is then gone. `encryption` is NULL unless the server is upgraded. */
    void (*done)(void *context, const struct probe_result *result,
                 const struct probe_encryption *encryption);
    void *context;
};

/*
 * Probes whatever the whitelist says, and teaches the whitelist. `start` may call the observer
 * before it returns, and returns NULL if it has called `done`.
 */
struct prober {
    void *(*start)(void *context, const struct probe_request *request,
                   const struct probe_observer *observer);
    void (*cancel)(void *probe); /* the observer hears no more */
    void *context;
};

struct prober prober_of(struct handshakes *handshakes);
