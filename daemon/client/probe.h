/* `inspace probe`: a Dual Handshake with no socket behind it, which completes neither half. */
#pragma once

#include "daemon/client/handshake.h"
#include "ipc/handshake.h"

struct probe_observer {
    void (*step)(void *context, const struct probe_step *step);
    void (*done)(void *context, const struct probe_result *result); /* the probe is then gone */
    void *context;
};

/*
 * Runs a Dual Handshake whatever the whitelist says, resets both halves, and teaches the whitelist.
 * `start` may call the observer before it returns, and returns NULL if it has called `done`.
 */
struct prober {
    void *(*start)(void *context, struct user *user, const struct endpoint *server,
                   uint32_t scope_id, const struct probe_observer *observer);
    void (*cancel)(void *probe); /* the observer hears no more */
    void *context;
};

struct prober prober_of(struct handshakes *handshakes);
