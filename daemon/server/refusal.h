/* Tells a listener's program, and the operator, why a client was turned away. */
#pragma once

#include "daemon/server/listener.h"

struct refused_client {
    struct endpoint local;
    struct endpoint peer;
    enum reason reason;
    const char *cause;                    /* one printable line */
    const struct peer_identity *identity; /* NULL unless it has proved a key */
};

/* Clients decide how often this is called, so what exceeds a rate is only counted. */
void refusal_report(struct listener *listener, const struct refused_client *client, uint64_t now);
