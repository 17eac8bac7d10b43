/* The library's end of the control protocol (ipc/control.h). */
#pragma once

#include "ipc/control.h"
#include "preload/state/sock.h"

struct call {
    int channel; /* where replies arrive */
    int request; /* where the request waits */
};

struct reply {
    int attached; /* a descriptor, or -1 */
    struct control_reply head;
    uint8_t options[CONTROL_DATA_MAX + sizeof(struct refusal)];
};

/* What follows the options of a REPLY_ENCRYPTED or a REPLY_REFUSED. */
static inline void *reply_part(const struct reply *reply)
{
    return (uint8_t *)reply->options + reply->head.prefix_size + reply->head.suffix_size;
}

/* A request with the socket's own choices filled in. */
struct control_request daemon_request(const struct sock *sock, enum request_type type);

/* Offers the socket to the daemon, with its options. Returns why that failed, or REASON_NONE. */
enum reason daemon_call(struct sock *sock, int fd, struct control_request request,
                        struct call *out);

/* Sends a message about an open call. */
bool daemon_tell(const struct sock *sock, enum control_type type, uint32_t value,
                 struct bytes data);

/* Reads without waiting. 1, 0 at the end, or -errno. `flags` are for recvmsg. */
int daemon_read_reply(int channel, struct reply *out, int flags);

/* Takes a request's socket back. False if the daemon had already taken it. */
bool daemon_withdraw(int request);

/* Likewise from a silent daemon, which gets no more calls until it has read those that wait. */
bool daemon_take_back(int request);

/* Why the daemon has closed our session, or REASON_NONE if it has not. */
enum reason daemon_hung_up(void);

/* Whether a daemon that runs as this user is ours. */
bool daemon_is_trusted(uid_t uid);
