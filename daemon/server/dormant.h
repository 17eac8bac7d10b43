/*
 * A listener may outlive every process that we serve it to: systemd holds a socket-activated
 * service's between its runs. Our filter is still on it, so no SYN-U would wake the service. We
 * keep such SYN-Us, wake it with a connection of our own, and answer them once it is served again.
 */
#pragma once

#include "daemon/server/listener.h"

/* Starts zeroed, but for `listeners`. */
struct dormancy {
    struct listeners *listeners;
    GQueue held;
    uv_timer_t *timer; /* while any listener is dormant */
    unsigned ticks;
};

/* A listener has become dormant: it is forgotten once its socket has gone. */
void dormancy_watch(struct dormancy *dormancy, uv_loop_t *loop);

void dormancy_hold(struct dormancy *dormancy, const struct listener *listener,
                   const struct segment *syn, const struct arrival *arrival);

/* Passes on those that are held for a listener that is served by now. */
void dormancy_release(struct dormancy *dormancy, const struct raw_handler *handler);

void dormancy_clear(struct dormancy *dormancy);
