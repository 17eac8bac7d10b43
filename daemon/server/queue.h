/*
 * A listener's accept queue (see ipc/control.h).
 *
 * The queue hangs up when the last process lets go of its far end, so the daemon cannot keep that
 * end to give to the next process that asks. It makes a new queue instead, and retires the old one:
 * each holder of that is nudged in turn, calls, and is given the new one. Only until the old one
 * hangs up does the daemon hold the new far end, so there are never more than two.
 */
#pragma once

#include "daemon/control/session.h"
#include "ipc/voucher.h"

#include <glib.h>

/* Starts zeroed, but for the last three fields. */
struct accept_queue {
    struct session *current;
    struct session *retired;
    int far_end; /* of `current`, while there is a `retired` */

    GQueue charges; /* what each message that may be unread costs the socket, oldest first */
    size_t charged;
    unsigned notices; /* those of the messages that are not connections */

    struct sessions *sessions;
    void (*hung_up)(void *owner); /* is to call queue_close */
    void *owner;
};

/* Sends REPLY_LISTENING, with the queue unless the caller has it. Otherwise says why not. */
enum reason queue_grant(struct accept_queue *queue, struct call *call,
                        const struct voucher *voucher);

/* The queue's user is charged for each connection until it is seen to have been taken. */
bool queue_deliver(struct accept_queue *queue, const struct control_reply *reply,
                   struct bytes prefix, struct bytes suffix, struct bytes part, int socket);

/* A message with no connection. It is dropped if many such are unread. */
void queue_notify(struct accept_queue *queue, const struct control_reply *reply, struct bytes part);

void queue_nudge(struct accept_queue *queue);

/* At least as many connections as are unread. That takes no system call. */
unsigned queue_length_at_most(const struct accept_queue *queue);

/* Exactly as many. */
unsigned queue_length(struct accept_queue *queue);

void queue_close(struct accept_queue *queue);
