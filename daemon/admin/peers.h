/* The requests of `inspace key` and `inspace peers`. */
#pragma once

#include "daemon/admin/session.h"

/* Sends ADMIN_IDENTITY, as part of the status. */
void admin_describe_identity(struct admin_session *session);

void admin_show_key(struct admin_session *session, const struct admin_message *request);
void admin_list_peers(struct admin_session *session, const struct admin_message *request);

/* ADMIN_ADD_PEER or ADMIN_REMOVE_PEER. */
void admin_edit_peers(struct admin_session *session, const struct admin_message *request);

/* An edit that has begun is still made. */
void admin_abandon_peers(struct admin_session *session);
