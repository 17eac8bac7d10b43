/* What the files of this directory share. */
#pragma once

#include "daemon/client/holder.h"
#include "daemon/forward/forward.h"

struct forwards {
    struct daemon *daemon;
    GHashTable *by_ticket;
    GTree *by_ends; /* both pairs of ends. A tree, because clients choose the keys */
    GQueue by_age;
    size_t size; /* of the segments that are kept */
    uint32_t last_ticket;

    int epoll;
    uv_poll_t poll;
    uv_timer_t expiry;
};

struct crossing_ends {
    struct endpoint local;
    struct endpoint peer;
};

/* A segment that owns its options and data. */
struct kept_segment {
    struct segment segment;
    uint8_t *storage;
};

enum crossing_phase {
    CROSSING_HELD,
    CROSSING_AWAITS_TARGET,
    CROSSING_AWAITS_CLIENT,
    CROSSING_AWAITS_ECHO_ACK, /* §2.5: the target has no socket until it has the cookie back */
};

/* The connection to the target. */
struct onward {
    struct crossing_ends ends;
    struct socket_facts facts;
    struct routing routing;
    struct holder holder;
    int socket; /* -1 until it is connected */

    unsigned transmissions; /* of the SYN */
    uint32_t isn;
    uint32_t timestamp_offset;
    struct offer offer;
    uint16_t window;
    struct segment answer; /* without its options and data */
    uint32_t answer_end;
    uint32_t answer_timestamp;
    struct terms terms;
    bool has_cookie;
};

struct crossing {
    struct forwards *forwards;
    enum crossing_phase phase;
    uint32_t ticket;
    uint64_t deadline;
    GList link;
    struct call *call; /* NULL while held */
    int watched;       /* a socket, or -1 */

    struct crossing_ends ends;
    struct entrance entrance;
    struct kept_segment syn;
    struct kept_segment syn_ack;
    struct onward onward;
};

/* forward.c */
bool crossing_keep(struct crossing *crossing, struct kept_segment *kept,
                   const struct segment *segment);

/* Calls crossing_on_ack when `socket` has an acknowledgement to report, or is reset. */
bool crossing_watch(struct crossing *crossing, int socket);

/* Frees it. REASON_NONE gives the connections to the forwarder, and any other resets them. */
void crossing_end(struct crossing *crossing, enum reason reason);

/* crossing.c: each of these may end the crossing. */
void crossing_repeat(struct crossing *crossing);
void crossing_on_answer(struct crossing *crossing, const struct segment *segment);
void crossing_on_ack(struct crossing *crossing);

/* onward.c. Once onward_open has succeeded, onward_close is due. */
enum reason onward_open(struct crossing *crossing, int socket);
void onward_close(struct crossing *crossing, bool completed);
void onward_send_syn(struct crossing *crossing);

/* Whether `segment` answers that SYN, with a reset or a SYN/ACK. */
bool onward_is_answered_by(const struct crossing *crossing, const struct segment *segment);
void onward_take_answer(struct crossing *crossing, const struct segment *syn_ack);

/* Gives the connection to the kernel, with `first` as if already sent. */
bool onward_connect(struct crossing *crossing, struct bytes first);
void onward_acknowledge(struct crossing *crossing, struct bytes first);
