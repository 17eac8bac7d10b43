/*
 * A second client half and server half, with their own loop and raw sockets, and one session that
 * calls them as the library would. They have the default settings and no whitelist, so that nothing
 * an operator configures can fail the self-test, and it teaches nothing.
 */
#pragma once

#include "daemon/client/client.h"
#include "daemon/server/server.h"

struct rig {
    struct holders *holders;
    unsigned ticks; /* that it has waited in all */

    /* What the raw sockets have heard of handshakes with this listener. */
    struct endpoint listener;
    bool heard_syn_u;
    bool heard_syn_ack_u;

    /* Private. */
    uv_loop_t loop;
    uv_timer_t ticker;
    struct config config;
    struct raw *raw;
    struct users *users;
    struct sessions *sessions;
    struct clients *clients;
    struct server *server;
    int session;
};

/* NULL with errno set. */
struct rig *rig_open(void);
void rig_close(struct rig *rig);

/* Runs the loop until `fd` is readable. False, with errno ETIMEDOUT, once patience is spent. */
bool rig_wait(struct rig *rig, int fd);

/* Waits for a reply other than a heartbeat. `*attached` is to be closed. False with errno set. */
bool rig_receive(struct rig *rig, int fd, struct control_reply *reply, int *attached);

/* Makes a call about `socket`, and likewise waits for its reply. */
bool rig_call(struct rig *rig, const struct control_request *request, int socket,
              struct control_reply *reply, int *attached);
