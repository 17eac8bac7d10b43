/* The daemon's client half: it makes Dual Handshakes for programs' connects, and for probes. */
#pragma once

#include "daemon/client/probe.h"
#include "daemon/control/call.h"

/* All of these must outlive the clients. */
struct client_needs {
    uv_loop_t *loop;
    const struct config *config;
    struct raw *raw;
    struct holders *holders;
    struct whitelist *whitelist; /* these three may be NULL */
    struct rules *rules;
    struct identity *identity;
};

struct clients *clients_new(const struct client_needs *needs);

/* Leaves every connect that is under way to the kernel. */
void clients_free(struct clients *clients);

/* Has new connects and probes refused for `reason`, or no longer if that is REASON_NONE. */
void clients_veto(struct clients *clients, enum reason reason);

/* REQUEST_CONNECT. */
void clients_connect(struct clients *clients, struct call *call);

struct prober clients_prober(struct clients *clients);

/* For what RAW_CLIENT hears. False if the segment belongs to no handshake. */
bool clients_receive(struct clients *clients, const struct segment *segment,
                     const struct arrival *arrival);
void clients_receive_error(struct clients *clients, const struct icmp_error *error);

/* Before stopping: waits a little for the connects that would otherwise have to be reset. */
void clients_finish(struct clients *clients);
