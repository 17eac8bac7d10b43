/* The answer to each request of ipc/admin_protocol.h. */
#pragma once

#include "daemon/admin/session.h"

void admin_answer(struct admin_session *session, const struct admin_message *request);

/* Lets go of whatever the session's requests hold. */
void admin_abandon(struct admin_session *session);

/* A monitor_watcher, for a struct admin. */
void admin_tell_watchers(void *context, const struct watched_handshake *handshake);
