/*
 * A listener may outlive every process that we serve it to: systemd holds a socket-activated
 * service's between its runs. Our filter is still on it, so no SYN-U would wake the service.
 */
#pragma once

#include "daemon/server/listener.h"

/* Starts zeroed, but for the first two fields. */
struct dormancy {
    uv_loop_t *loop;
    struct listeners *listeners;
    uv_timer_t *timer; /* while any listener is dormant */
};

/* A listener has become dormant: it is forgotten once its socket has gone. */
void dormancy_watch(struct dormancy *dormancy);
void dormancy_clear(struct dormancy *dormancy);

/* Makes the socket readable, with a connection of our own to the address that a client dialled. */
void dormant_wake(struct listener *listener, const struct endpoint *dialled, int device);
