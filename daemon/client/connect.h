/* What is kept of a program's connect, and the replies that end it. */
#pragma once

#include "daemon/client/fast_open.h"
#include "daemon/client/handshake.h"
#include "daemon/control/call.h"
#include "ipc/handshake.h"

struct connect {
    GQueue *list; /* that `link` is in */
    struct fast_open_cache *fast_open;
    struct call *call;
    int socket;              /* -1 while the library can still take it back */
    struct own_syn *own_syn; /* if that socket sends its own segments */
    struct key_offer *key;   /* if it is to be encrypted */
    struct socket_facts facts;
    struct handshake_report report;
    uint64_t started_at;
    bool told_port;
    bool has_payload;
    GBytes *payload; /* NULL if there is none */
    GList link;

    /* One after the other. */
    struct handshake *handshake;
    struct delivery *delivery;
    void (*abort_delivery)(struct delivery *delivery); /* if the connect ends while that waits */
};

/* NULL without memory. */
struct connect *connect_new(GQueue *list, struct call *call, const struct socket_facts *facts,
                            const struct client_plan *plan);

/* Whether the caller would rather fail than have an Ordinary Connection. */
bool connect_requires_upgrade(const struct call *call);

/* Ends a call that gets no connect. It fails if it requires an upgrade. */
void connect_refuse(struct call *call, enum reason reason);

/* Sends REPLY_PORT. */
void connect_tell_port(struct connect *connect, uint16_t port);

/* The program's socket, to be closed by the caller, or -1 if the library has taken it back. */
int connect_take_socket(struct connect *connect);

/* Keeps the socket, so that the library cannot take it back. False if that has ended the connect.
 */
bool connect_keep_socket(struct connect *connect);

/* Has it send its own segments. Returns 0 or an errno value, as for own_syn_open. */
int connect_open_own_syn(struct connect *connect, const struct holders *holders);

/* For a connect that outlasts its handshake, which `port` has won. */
void connect_end_handshake(struct connect *connect, uint16_t port);

/* Each of these ends the call, and frees the connect. */
void connect_succeed(struct connect *connect, const struct control_reply *reply,
                     const struct syn_data *answer, const struct encryption_reply *encryption);
void connect_refuse_peer(struct connect *connect, enum reason reason,
                         const struct refusal *refusal);

/* For a socket that its program has changed while we had it. */
void connect_fail_tampered(struct connect *connect);
void connect_decline(struct connect *connect, enum reason reason);
void connect_fail(struct connect *connect, enum reason reason, int error);
void connect_drop(struct connect *connect);

struct bytes connect_payload(const struct connect *connect);
