/* Which listeners are served: an Upgraded Connection may get in only where an Ordinary would. */
#pragma once

#include "daemon/control/voucher.h"
#include "daemon/crypto/identity.h"
#include "daemon/net/cgroup.h"
#include "daemon/net/inspect.h"
#include "daemon/net/raw.h"
#include "daemon/server/inherit.h"
#include "daemon/server/lookup.h"
#include "daemon/server/queue.h"
#include "proto/server/admission.h"

struct listener;

struct refusal_log {
    struct allowance allowance;
    unsigned left_out;
};

struct listeners {
    const struct config *config;
    struct raw *raw;
    struct sessions *sessions;
    struct identity *identity; /* these two may be NULL */
    const struct vouchers *vouchers;
    void (*closing)(struct listener *listener); /* is to end its children */
    void (*went_dormant)(void *context);
    void *context;
    enum reason veto; /* why none may be served, if so */

    /* The rest starts zeroed. */
    struct lookup lookup;
    bool can_serve; /* the kernel answers lookups */
    uint64_t own_cgroup;
    GHashTable *by_cookie;              /* SO_COOKIE */
    GArray *gated_ports;                /* whose Ordinary SYNs we hear */
    struct refusal_log refusal_logs[2]; /* by whether the client has a key */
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
    GBytes *encryption_part;
    struct encryption_terms encryption; /* points into that */
    bool serving;                       /* otherwise paused, dormant or refused */
    bool heard; /* it is served; or it passed its checks, and its SYNs are hidden from it still */
    bool gated; /* see proto/gate.h */
    uint16_t gated_port;
    bool activated;   /* a service manager holds it too */
    bool refuses_all; /* its program requires encryption, and cannot have it */
    bool knocked;     /* since it became dormant */
    bool nudged;
    bool excluded; /* by the configuration */

    struct pressure pressure;
    struct allowance refusals[2]; /* see refusal.c */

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
 * Whether the listener is still ours to answer for, now that the kernel has described it
 * afresh. If not, it stops being served, and the library is asked to have it inspected again.
 */
bool listener_confirm(struct listener *listener, const struct found_socket *found);

/* No process has its queue, but the socket may live on: see dormant.h. */
bool listener_is_dormant(const struct listener *listener);

bool listener_look_up(const struct listener *listener, struct found_socket *out);

/* In an exemption, a port is the listener's own. */
enum inspace_encrypt listener_level_for(const struct listener *listener,
                                        const struct endpoint *client);

/* Whether any listener on this port has a gate. */
bool listeners_gate_port(const struct listeners *listeners, uint16_t port);

/* Forgets the dormant ones whose sockets have gone, and tells whether any others are left. */
bool listeners_prune_dormant(struct listeners *listeners);
