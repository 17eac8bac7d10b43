/*
 * What is left of a connect once the kernel has the connection. That nearly always ends the call at
 * once. It stays open while an echoed cookie awaits its acknowledgement, as nothing else may be
 * sent until then, and while the program's first write waits for room in the socket.
 */
#pragma once

#include "daemon/client/connect.h"

struct delivery {
    struct connect *connect;
    int socket;
    struct control_reply reply;
    struct syn_data answer;
    struct opening opening;
    bool awaits_ack;
    struct bytes unwritten;
    struct encryption_reply encryption; /* with REPLY_ENCRYPTED */

    /* Private, and only while it waits. */
    uint8_t *storage;
    int epoll; /* libuv would make the socket itself non-blocking, for the program too */
    uv_poll_t poll;
    uv_timer_t timer;
};

/* Writes what is due, and ends the connect, at once or later. If it must wait, it keeps a copy. */
void delivery_begin(struct delivery *delivery);

/* Once payload has gone out, it must not be sent again on another connection. */
bool delivery_has_written(const struct delivery *delivery);
