/* A socket on which calls arrive: a connection to the daemon, or a listener's accept queue. */
#pragma once

#include "daemon/control/call.h"

#include <glib.h>
#include <stdint.h>
#include <uv.h>

/* Whatever serves the sessions' requests. */
struct session_handlers {
    /* Ends the call, or keeps it open. */
    void (*call)(void *context, struct call *call);

    /* Takes over a session whose CONTROL_ADMIN has been read, and the user's charge for it. */
    void (*admin)(void *context, int fd, struct user *user);
    void *context;
};

struct sessions *sessions_new(struct users *users, struct session_handlers handlers);

/* Closes every session that session_accept opened. */
void sessions_free(struct sessions *sessions);

struct session {
    struct sessions *sessions;
    struct user *user;
    struct call_set calls;

    /* Private. */
    int fd;
    uv_poll_t poll;
    bool has_spoken;
    void (*hung_up)(void *owner);
    void *owner;
};

/* Serves a connection to the daemon's socket, and owns `fd`. */
void session_accept(struct sessions *sessions, int fd);

/*
 * Serves the daemon's end of an accept queue, which the caller may go on writing to. On success
 * the session owns `fd`; NULL if the user is at its limit. `hung_up` is to call session_close.
 */
struct session *session_open_queue(struct sessions *sessions, struct user *user, int fd,
                                   uint64_t listener_cookie, void (*hung_up)(void *owner),
                                   void *owner);

void session_close(struct session *session);
