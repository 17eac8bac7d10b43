/* Messages with descriptors attached, on AF_UNIX sockets. Neither call waits. */
#pragma once

#include <stddef.h>
#include <sys/uio.h>

enum {
    MESSAGE_DESCRIPTORS_MAX = 3,
};

struct message {
    struct iovec pieces[2];
    size_t count; /* of descriptors */
    int descriptors[MESSAGE_DESCRIPTORS_MAX];
};

/* Both return a size, or -errno. */
long message_send(int fd, const struct message *message);

/* Descriptors that did not come are -1. `flags` are for recvmsg. */
long message_receive(int fd, struct message *message, int flags);
