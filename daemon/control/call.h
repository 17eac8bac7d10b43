/* One request from the library, from its arrival to its last reply (see ipc/control.h). */
#pragma once

#include "daemon/control/user.h"
#include "ipc/request.h"
#include "proto/bytes.h"
#include "proto/reason.h"

#include <sys/socket.h>
#include <uv.h>

struct call;

/* The calls that have arrived on one session. */
struct call_set {
    struct user *user;
    uint64_t listener_cookie; /* an accept queue takes calls about this socket only; otherwise 0 */
    void (*drain)(void *session); /* is to handle the messages that are waiting */
    void *session;

    /* Private. */
    GHashTable *all;
    GHashTable *by_cookie; /* the latest open call about each socket */
};

/* For a call that stays open after its handler has returned. */
struct call_events {
    void (*want_port)(void *owner, uint32_t within_ms);
    void (*payload)(void *owner, struct bytes payload);
    void (*abandoned)(void *owner); /* the caller has gone, but the call is still to be ended */
};

struct call {
    struct user *user;
    uint64_t socket_cookie;
    struct control_request request; /* its fields are in range, and its options may be sent */
    struct bytes prefix;
    struct bytes suffix;
    struct bytes encryption_part; /* as it came, for one that outlives the call */
    struct encryption_terms encryption;
    int peeked; /* a copy of the socket, to inspect but not to change; -1 after any call below */

    /* Private. */
    int channel;
    struct call_set *set; /* NULL once the session has ended */
    const struct call_events *events;
    void *owner;
    uv_timer_t heartbeat;
    uint8_t options[];
};

/* A handler either ends its call or keeps it open. */
void call_keep_open(struct call *call, const struct call_events *events, void *owner);

/*
 * The process that made the call, as the kernel knew it then. Its ID is 0 if we cannot see it, and
 * if there is any doubt then its user is -1 too.
 */
struct ucred call_credentials(const struct call *call);

/* Takes the socket from the library. The result is to be closed; -1 if the library was first. */
int call_take_socket(struct call *call);

/* Sends a reply, with its option lists and `attached` unless that is -1. Never blocks. */
bool call_reply(struct call *call, const struct control_reply *reply, struct bytes prefix,
                struct bytes suffix, int attached);

/* Sends a reply that has a part of ipc/encryption.h. */
bool call_reply_with(struct call *call, const struct control_reply *reply, struct bytes prefix,
                     struct bytes suffix, struct bytes part);

/* Each of these frees the call. */
void call_end(struct call *call);
void call_decline(struct call *call, enum reason reason);
void call_fail(struct call *call, enum reason reason, int error);

/* The rest is for sessions. */

void call_set_init(struct call_set *set, struct user *user, void (*drain)(void *session),
                   void *session);

/* Open calls carry on by themselves. */
void call_set_clear(struct call_set *set);

/* Passes a CONTROL_WANT_PORT or CONTROL_PAYLOAD to the call that it names. */
void call_set_notify(struct call_set *set, const struct control_message *head, struct bytes rest);

/* Reads the request that waits on `channel`, which it owns. NULL if it has refused it. */
struct call *call_begin(struct call_set *set, int channel);

/* Declines without reading the request, and closes `channel`. */
void call_refuse(struct user *user, int channel, enum reason reason);
