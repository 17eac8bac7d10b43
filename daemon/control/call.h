/* One request from the library, from its arrival to its last reply (see ipc/control.h). */
#pragma once

#include "daemon/control/user.h"
#include "ipc/control.h"
#include "proto/bytes.h"
#include "proto/reason.h"

#include <uv.h>

struct call;
struct session;

/* For a call that stays open after its handler has returned. */
struct call_events {
    void (*want_port)(void *owner, uint32_t within_ms);
    void (*payload)(void *owner, struct bytes payload);
    void (*abandoned)(void *owner); /* the caller has gone, but the call is still to be ended */
};

struct call {
    struct daemon *daemon;
    struct user *user;
    uint64_t socket_cookie;
    struct control_request request; /* its fields are in range, and its options may be sent */
    struct bytes prefix;
    struct bytes suffix;
    int peeked; /* a copy of the socket, to inspect but not to change; -1 after any call below */

    /* Private. */
    int channel;
    struct session *session;
    const struct call_events *events;
    void *owner;
    uv_timer_t heartbeat;
    uint8_t options[];
};

/* A handler either ends its call or keeps it open. */
void call_keep_open(struct call *call, const struct call_events *events, void *owner);

/* Takes the socket from the library. The result is to be closed; -1 if the library was first. */
int call_take_socket(struct call *call);

/* Sends a reply, with its option lists and `attached` unless that is -1. Never blocks. */
bool call_reply(struct call *call, const struct control_reply *reply, struct bytes prefix,
                struct bytes suffix, int attached);

/* Each of these frees the call. */
void call_end(struct call *call);
void call_decline(struct call *call, enum reason reason);
void call_fail(struct call *call, enum reason reason, int error);

/* For sessions: reads the request that waits on `channel`, which it owns, and runs its handler. */
void call_begin(struct session *session, int channel);

/* For sessions: declines without reading the request, and closes `channel`. */
void call_refuse(struct user *user, int channel, enum reason reason);
