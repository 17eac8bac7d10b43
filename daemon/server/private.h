/* What the files of this directory share. */
#pragma once

#include "daemon/net/inspect.h"
#include "daemon/net/raw.h"
#include "daemon/server/cgroup.h"
#include "daemon/server/inherit.h"
#include "daemon/server/lookup.h"
#include "daemon/server/queue.h"
#include "daemon/server/server.h"
#include "proto/server/admission.h"
#include "proto/server/answer.h"

enum {
    SPENT_COOKIES = 1 << 15,
};

struct server {
    struct daemon *daemon;
    struct lookup lookup;
    bool can_serve; /* the kernel answers lookups */
    uint64_t own_cgroup;
    GHashTable *listeners; /* by SO_COOKIE */

    GHashTable *children; /* by their two ends */
    size_t children_size; /* in octets */
    int child_events;     /* an epoll, as uv_poll would cost several more calls for each child */
    uv_poll_t child_poll;
    uv_timer_t sweep;

    struct answer answer;                  /* to the segment in hand */
    uint64_t spent_cookies[SPENT_COOKIES]; /* so that a stray copy of an echo opens nothing */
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
    struct server *server;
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
    GQueue children;
    size_t children_size;
    unsigned half_open; /* children that the program may never see */
    unsigned waiting;   /* children that wait for room in the queue */
    GQueue early;       /* children of Fast Open, until their final ACK */
};

/* listener.c */
void listener_free(struct listener *listener);

/*
 * Whether the listener may still be given Upgraded Connections, now that the kernel has described
 * it afresh. If not, it stops being served, and the library is asked to have it inspected again.
 */
bool listener_confirm(struct listener *listener, const struct found_socket *found);

/* opening.c: the handler of raw segments. */
void server_on_segment(void *context, const struct segment *segment, const struct arrival *arrival);

/* child.c: sockets that stand ready for a handshake's end. */
struct child;

/* How a segment reached a listener, and how to answer it. */
struct approach {
    struct listener *listener;
    struct routing routing;
    uint32_t timestamp;
    uid_t owner;
};

bool children_init(struct server *server);

/* Blocks, briefly, for final ACKs that are on their way: those clients are already connected. */
void children_finish(struct server *server);
struct child *child_find(struct server *server, const struct segment *segment);

/* Whether the daemon's limits leave room for one more, with about this much to remember. */
bool child_fits(const struct listener *listener, size_t size);

/* An unconnected socket with the listener's options, or -1. */
int child_socket(const struct approach *approach);

/* Makes the socket that `answer` describes, and then sends its segment: a SYN/ACK-U or an ACK. */
bool child_start(const struct approach *approach, const struct answer *answer);

/* Returns false if `syn` begins another handshake, which takes the child's place. */
bool child_repeat(struct child *child, const struct segment *syn);

/* Whether Fast Open's limit on unfinished handshakes leaves room for one more. */
bool children_admit_early(struct listener *listener);

void children_abandon(struct listener *listener);
