/* Checks what the library sends the daemon (ipc/control.h), which may be anything. */
#pragma once

#include "ipc/control.h"
#include "proto/bytes.h"
#include "proto/reason.h"

struct request {
    struct control_request head;
    struct bytes prefix;
    struct bytes suffix;
};

/* REASON_NONE, with `out` pointing into `message`, or why the call is declined. */
enum reason request_decode(struct bytes message, struct request *out);

/* Splits a session's message into its head and what follows. False if it is too short. */
bool control_message_decode(struct bytes message, struct control_message *head, struct bytes *rest);
