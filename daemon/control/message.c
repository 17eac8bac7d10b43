#include "daemon/control/message.h"

#include <string.h>

int message_descriptor(const struct msghdr *message)
{
    const struct cmsghdr *header = CMSG_FIRSTHDR(message);
    int fd = -1;

    if (header && header->cmsg_level == SOL_SOCKET && header->cmsg_type == SCM_RIGHTS &&
        header->cmsg_len >= DESCRIPTOR_SPACE)
        memcpy(&fd, CMSG_DATA(header), sizeof fd);
    return fd;
}

bool message_send(int fd, struct iovec *parts, size_t count, int attached)
{
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = count};
    union descriptor_space space = {.buffer = {0}};

    if (attached >= 0) {
        space.header.cmsg_level = SOL_SOCKET;
        space.header.cmsg_type = SCM_RIGHTS;
        space.header.cmsg_len = DESCRIPTOR_SPACE;
        memcpy(CMSG_DATA(&space.header), &attached, sizeof attached);
        message.msg_control = &space;
        message.msg_controllen = sizeof space;
    }
    return sendmsg(fd, &message, MSG_DONTWAIT | MSG_NOSIGNAL) >= 0;
}

bool message_send_reply(int fd, const struct control_reply *reply, struct bytes prefix,
                        struct bytes suffix, int attached)
{
    return message_send_reply_with(fd, reply, prefix, suffix, (struct bytes){0}, attached);
}

bool message_send_reply_with(int fd, const struct control_reply *reply, struct bytes prefix,
                             struct bytes suffix, struct bytes part, int attached)
{
    struct control_reply head = *reply;
    struct iovec parts[] = {
        {&head, sizeof head},
        {(void *)prefix.data, prefix.size},
        {(void *)suffix.data, suffix.size},
        {(void *)part.data, part.size},
    };

    head.prefix_size = (uint16_t)prefix.size;
    head.suffix_size = (uint16_t)suffix.size;
    return message_send(fd, parts, sizeof parts / sizeof *parts, attached);
}
