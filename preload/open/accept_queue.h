/* A listener's accept queue, in which the daemon's notices come between the connections. */
#pragma once

#include "preload/open/daemon.h"

static inline bool reply_is_connection(uint8_t type)
{
    return type == REPLY_UPGRADED || type == REPLY_ENCRYPTED;
}

/* As daemon_read_reply, but it logs refusals and passes over them. */
int accept_queue_read(struct sock *listener, struct reply *out, int flags);

/* Whether the queue's poll events mean that a connection waits. */
bool accept_queue_is_ready(struct sock *listener, int fd, int events);

/* How many connections wait in it. */
unsigned accept_queue_length(struct sock *listener);
