/* Messages on unix sockets whose other end is not trusted: nothing here blocks. */
#pragma once

#include "ipc/control.h"
#include "proto/bytes.h"

#include <sys/socket.h>

/* Room for exactly one descriptor, when its length is given as DESCRIPTOR_SPACE. */
union descriptor_space {
    struct cmsghdr header;
    char buffer[CMSG_SPACE(sizeof(int))];
};

#define DESCRIPTOR_SPACE CMSG_LEN(sizeof(int))

/* The descriptor that came with a received message, or -1. */
int message_descriptor(const struct msghdr *message);

/* Sends the parts as one message, with `attached` unless that is -1. */
bool message_send(int fd, struct iovec *parts, size_t count, int attached);

/* Sends `reply` with the lists' sizes filled in, the lists, and `attached` unless that is -1. */
bool message_send_reply(int fd, const struct control_reply *reply, struct bytes prefix,
                        struct bytes suffix, int attached);

/* Likewise, with a part of ipc/encryption.h after the lists. */
bool message_send_reply_with(int fd, const struct control_reply *reply, struct bytes prefix,
                             struct bytes suffix, struct bytes part, int attached);
