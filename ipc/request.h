/* Checks what the library sends the daemon (ipc/control.h), which may be anything. */
#pragma once

#include "ipc/control.h"
#include "proto/bytes.h"
#include "proto/reason.h"

#include <inspace.h>

/* A checked struct encryption_request. All zeros is none. It points into its message. */
struct encryption_terms {
    enum inspace_encrypt level;
    bool wants_end;
    struct bytes only; /* these two hold struct networks, unaligned */
    struct bytes except;
    const char *peers; /* or NULL */
};

struct request {
    struct control_request head;
    struct bytes prefix;
    struct bytes suffix;
    struct bytes encryption; /* for encryption_terms_decode, which it has passed */
};

/* REASON_NONE, with `out` pointing into `message`, or why the call is declined. */
enum reason request_decode(struct bytes message, struct request *out);

/* False if it is malformed. */
bool encryption_terms_decode(struct bytes part, struct encryption_terms *out);

/* The level for this peer: one that is exempt need not encrypt, but may. */
enum inspace_encrypt encryption_level_for(const struct encryption_terms *terms,
                                          const struct endpoint *peer);

/* Splits a session's message into its head and what follows. False if it is too short. */
bool control_message_decode(struct bytes message, struct control_message *head, struct bytes *rest);
