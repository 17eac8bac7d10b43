/* The socket that the kernel would have made for a listener's new connection. */
#pragma once

#include "daemon/server/listener.h"
#include "proto/server/answer.h"

/* How a segment reached a listener, and how to answer it. */
struct ingress {
    struct listener *listener;
    struct routing routing;
    uint32_t timestamp;
    uid_t owner;
};

/* An unconnected socket with the listener's options, or -1. */
int child_socket(const struct ingress *ingress);

/*
 * Likewise, but connected, and set to reset on close. It raises EPOLLERR for the final ACK; or, if
 * it is `keyed`, EPOLLIN for any octet of message 3.
 */
int child_socket_connect(const struct ingress *ingress, const struct acceptance *acceptance,
                         bool keyed);
