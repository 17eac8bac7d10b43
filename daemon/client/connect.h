/* A program's connect, from its call to the reply: connect.c shakes hands, hand_off.c finishes. */
#pragma once

#include "daemon/client/handshake.h"

struct connect {
    struct clients *clients;
    struct call *call;
    int socket; /* -1 while the library can still take it back */
    struct socket_facts facts;
    struct handshake_report report;
    uint64_t started_at;
    bool told_port;
    bool has_payload;
    GBytes *payload; /* NULL if there is none */
    GList link;

    /* One after the other. */
    struct handshake *handshake;
    struct hand_off *hand_off;
};

/* Gives the handshake's winner to the program's socket, and ends the connect, at once or later. */
void hand_off_begin(struct connect *connect);

/* Once payload has gone out, it must not be sent again on another connection. */
bool hand_off_has_written(const struct hand_off *hand_off);

/* Resets the connection, and leaves the socket as it came. */
void hand_off_abort(struct hand_off *hand_off);

/* The program's socket, to be closed by the caller, or -1 if the library has taken it back. */
int connect_take_socket(struct connect *connect);

/* For a connect that outlasts its handshake, which `port` has won. */
void connect_end_handshake(struct connect *connect, uint16_t port);

/* Each of these ends the call, and frees the connect. */
void connect_succeed(struct connect *connect, const struct control_reply *reply,
                     const struct syn_data *answer);
void connect_decline(struct connect *connect, enum reason reason);
void connect_fail(struct connect *connect, enum reason reason, int error);
void connect_drop(struct connect *connect);

struct bytes connect_payload(const struct connect *connect);
