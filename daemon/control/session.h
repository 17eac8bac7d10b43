/* A socket on which calls arrive: a connection to the daemon, or a listener's accept queue. */
#pragma once

#include "daemon/control/user.h"

#include <glib.h>
#include <stdint.h>
#include <uv.h>

struct call;

struct session {
    struct daemon *daemon;
    struct user *user;
    uint64_t listener_cookie; /* an accept queue takes calls about this socket only; otherwise 0 */

    /* Private. */
    int fd;
    uv_poll_t poll;
    bool has_spoken;
    GHashTable *calls;     /* a set */
    GHashTable *by_cookie; /* the latest open call about each socket */
    void (*hung_up)(void *owner);
    void *owner;
};

/* Serves a connection to the daemon's socket, and owns `fd`. */
void session_accept(struct daemon *daemon, int fd);

/*
 * Serves the daemon's end of an accept queue, which the caller may go on writing to. On success
 * the session owns `fd`; NULL if the user is at its limit. `hung_up` is to call session_close.
 */
struct session *session_open_queue(struct user *user, int fd, uint64_t listener_cookie,
                                   void (*hung_up)(void *owner), void *owner);

void session_close(struct session *session);

/* Handles the messages that are waiting. */
void session_drain(struct session *session);

/* Closes every session that session_accept opened. */
void sessions_close_all(struct daemon *daemon);
