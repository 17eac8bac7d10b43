/* The sockets that a listener will accept, from their SYN/ACK-U until their handshake's end. */
#pragma once

#include "daemon/server/child_socket.h"
#include "daemon/server/keying.h"

struct child;
struct children;

/* NULL with errno set. */
struct children *children_new(uv_loop_t *loop, struct listeners *listeners);

/* Close the listeners first. */
void children_free(struct children *children);

/* Blocks, briefly, for final ACKs that are on their way: those clients are already connected. */
void children_finish(struct children *children);
struct child *child_find(struct children *children, const struct segment *segment);

/* Whether the daemon's limits leave room for one more, with about this much to remember. */
bool child_fits(const struct children *children, const struct listener *listener, size_t size);

/* Whether half of the room for a listener's key agreements is taken. */
bool children_crowd(const struct children *children, const struct listener *listener);

/* Finds room for a key agreement, if need be by ending the oldest that a client has left open. */
bool children_make_room(struct children *children, struct listener *listener, size_t size);

/* Makes the socket that `answer` describes, and then sends its segment: a SYN/ACK-U or an ACK. */
bool child_start(struct children *children, const struct ingress *ingress,
                 const struct answer *answer);

/* Likewise, but the program gets it only if `keying`, which this owns, allows the client. */
bool child_start_keyed(struct children *children, const struct ingress *ingress,
                       const struct answer *answer, struct keying *keying);

/* Returns false if `syn` begins another handshake, which takes the child's place. */
bool child_repeat(struct child *child, const struct segment *syn);

/* Whether Fast Open's limit on unfinished handshakes leaves room for one more. */
bool children_admit_early(struct listener *listener);

void children_abandon(struct listener *listener);
