/* The daemon's side of the inspace command: sessions that began with CONTROL_ADMIN. */
#pragma once

#include "daemon/client/probe.h"
#include "daemon/control/user.h"
#include "daemon/crypto/identity.h"
#include "daemon/whitelist/whitelist.h"
#include "ipc/admin_protocol.h"

struct admin *admin_new(uv_loop_t *loop, const struct config *config, struct whitelist *whitelist,
                        struct identity *identity, struct prober prober);

/* For `inspace status` to show. */
void admin_note_self_test(struct admin *admin, const struct admin_self_test *verdict);

/* Ends every session. Call it before closing the whitelist and the prober. */
void admin_free(struct admin *admin);

/* Takes over a session whose CONTROL_ADMIN has been read, and the user's charge for it. */
void admin_adopt(struct admin *admin, int fd, struct user *user);
