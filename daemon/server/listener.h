/* Which listeners are served: an Upgraded Connection may get in only where an Ordinary would. */
#pragma once

#include "daemon/net/cgroup.h"
#include "daemon/net/inspect.h"
#include "daemon/net/raw.h"
#include "daemon/server/inherit.h"
#include "daemon/server/lookup.h"
#include "daemon/server/queue.h"
#include "proto/server/admission.h"

struct listener;

struct listeners {
    const struct config *config;
    struct raw *raw;
    struct sessions *sessions;
    void (*closing)(struct listener *listener); /* is to end its children */
    enum reason veto;                           /* why none may be served, if so */

    /* The rest starts zeroed. */
    struct lookup lookup;
    bool can_serve; /* the kernel answers lookups */
    uint64_t own_cgroup;
    GHashTable *by_cookie; /* SO_COOKIE */
};

/* What the last REQUEST_LISTEN found on the socket. The daemon keeps no reference to it. */
struct listener_socket {
    struct socket_facts facts;
    struct inheritance *inheritance;
    struct routing routing[2]; /* these two by "is IPv4" */
    int least_hop_limit[2];
    uint32_t defer_ms;
    unsigned fast_open_limit;
};

struct listener {
    struct listeners *listeners;
    uint64_t cookie;
    struct user *user;
    struct accept_queue queue;
    struct listener_socket socket;
    struct cgroup cgroup;

    struct control_request settings;
    GBytes *options; /* the prefix, then the suffix */
    bool serving;    /* otherwise paused or refused */
    bool nudged;
    bool excluded; /* by the configuration */

    struct pressure pressure;

    /* Kept by child.c. */
    GQueue children;
    size_t children_size;
    unsigned half_open; /* children that the program may never see */
    unsigned waiting;   /* children that wait for room in the queue */
    GQueue early;       /* children of Fast Open, until their final ACK */
};

/* False with errno set. */
bool listeners_open(struct listeners *listeners);
void listeners_close(struct listeners *listeners);

/* REQUEST_LISTEN and REQUEST_PAUSE. Each ends its call. */
void listeners_serve(struct listeners *listeners, struct call *call);
void listeners_pause(struct listeners *listeners, struct call *call);

/* Applies a reloaded configuration to those that are already served. */
void listeners_reconfigure(struct listeners *listeners);

/*
 * Whether the listener may still be given Upgraded Connections, now that the kernel has described
 * it afresh. If not, it stops being served, and the library is asked to have it inspected again.
 */
bool listener_confirm(struct listener *listener, const struct found_socket *found);
