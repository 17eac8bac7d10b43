/* A session with the daemon. Each function explains a failure, and returns the exit status. */
#pragma once

#include "common/peer_list.h"
#include "ipc/admin_protocol.h"

enum {
    ADMIN_ENOUGH = -1
};

/* Gets each reply but the last. Returns STATUS_OK, a failure, or ADMIN_ENOUGH to stop early. */
typedef int reply_handler(void *context, const struct admin_message *reply);

struct admin_session {
    int fd;
    uint32_t changed; /* by the last request */
};

/* Opens a session and says nothing. Returns its descriptor, or -1 with errno set. */
int admin_dial(const char *path);

int admin_open(struct admin_session *session);
void admin_close(struct admin_session *session);

/* Sends `count` items, and waits until the daemon is done. `handler` may be NULL. */
int admin_request(struct admin_session *session, enum admin_type type, const void *items,
                  size_t count, reply_handler *handler, void *context);

/* One request in a session of its own. `server` may be NULL. */
int admin_ask(enum admin_type type, const struct admin_server *server, reply_handler *handler,
              void *context);

/* Sets `out` to the daemon's peer list. */
int admin_fetch_peers(struct peer_list **out);
