#include "preload/base/message.h"

#include "preload/base/limit.h"
#include "preload/base/real.h"

#include <string.h>
#include <sys/socket.h>

union rights {
    struct cmsghdr header;
    char space[CMSG_SPACE(MESSAGE_DESCRIPTORS_MAX * sizeof(int))];
};

long message_send(int fd, const struct message *message)
{
    size_t size = message->count * sizeof(int);
    union rights rights = {.header = {CMSG_LEN(size), SOL_SOCKET, SCM_RIGHTS}};
    struct msghdr header = {.msg_iov = (struct iovec *)message->pieces,
                            .msg_iovlen = 2,
                            .msg_control = &rights,
                            .msg_controllen = size > 0 ? CMSG_SPACE(size) : 0};

    memcpy(CMSG_DATA(&rights.header), message->descriptors, size);

    long result = kernel(sendmsg, fd, &header, MSG_DONTWAIT | MSG_NOSIGNAL);
    struct rlimit limit;
    if (result == -ETOOMANYREFS && limit_lift(&limit)) {
        result = kernel(sendmsg, fd, &header, MSG_DONTWAIT | MSG_NOSIGNAL);
        limit_restore(&limit);
    }
    return result;
}

long message_receive(int fd, struct message *message, int flags)
{
    union rights rights = {0};
    struct msghdr header = {.msg_iov = message->pieces,
                            .msg_iovlen = 2,
                            .msg_control = &rights,
                            .msg_controllen = CMSG_LEN(message->count * sizeof(int))};
    long size = kernel(recvmsg, fd, &header, flags | MSG_DONTWAIT);

    memset(message->descriptors, -1, sizeof message->descriptors);
    if (size >= 0 && rights.header.cmsg_type == SCM_RIGHTS)
        memcpy(message->descriptors, CMSG_DATA(&rights.header),
               rights.header.cmsg_len - CMSG_LEN(0));
    return size;
}
