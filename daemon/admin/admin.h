/* The daemon's side of the inspace command: sessions that began with CONTROL_ADMIN. */
#pragma once

#include "daemon/control/user.h"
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
    void *(*start)(struct user *user, const struct endpoint *server, uint32_t scope_id,
                   const struct probe_observer *observer);
    void (*cancel)(void *probe); /* the observer hears no more */
};

struct admin *admin_new(struct daemon *daemon, struct prober prober);

/* Ends every session. Call it before closing the whitelist and the prober. */
void admin_free(struct admin *admin);

/* Takes over a session whose CONTROL_ADMIN has been read, and the user's charge for it. */
void admin_adopt(struct admin *admin, int fd, struct user *user);
