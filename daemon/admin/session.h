/* One inspace command that is connected, and the replies that it is sent. */
#pragma once

#include "daemon/client/probe.h"
#include "daemon/crypto/identity.h"
#include "ipc/admin_protocol.h"

struct admin {
    uv_loop_t *loop;
    const struct config *config;
    struct whitelist *whitelist;
    struct identity *identity;
    struct prober prober;
    struct admin_self_test self_test;
    GQueue sessions;
    GQueue watchers;
    uint64_t started_ms;
};

struct admin_session {
    struct admin *admin;
    struct user *user;
    int fd;
    uv_poll_t poll;
    uv_poll_cb on_ready;
    GList link;
    bool busy; /* a request is not done yet */
    void (*when_writable)(struct admin_session *session);

    GArray *staged;
    struct edit *edit;
    uint32_t list_slot;
    GString *peer_lines; /* still to be sent */
    struct peer_job *peer_job;
    void *probe;
    struct probe_observer observer;
    GArray *unsent; /* a watcher's watched_handshakes */
    uint64_t lost;
};

/* A peer that leaves its replies unread is hung up on. The session ends later, from the loop. */
void admin_reply(struct admin_session *session, enum admin_type type, const void *items,
                 size_t count);

void admin_finish(struct admin_session *session, enum admin_verdict verdict, uint32_t changed,
                  const char *message);

/* Has `writer` called whenever there is room for a message, or stops that if it is NULL. */
void admin_when_writable(struct admin_session *session, void (*writer)(struct admin_session *));
