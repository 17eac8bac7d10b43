#include "preload/calls/ancillary.h"

#include "preload/base/inlining.h"
#include "preload/base/memory.h"
#include "preload/stream/lock.h"
#include "preload/stream/queue.h"

#include <string.h>

int check_option_list(struct bytes list)
{
    if (list.size > OPTIONS_MAX_SIZE)
        return -EMSGSIZE;
    return options_check_inner(list) ? -EINVAL : 0;
}

static int add_list(struct sending *call, const struct cmsghdr *header, uint8_t **scratch)
{
    struct bytes list = {CMSG_DATA(header), header->cmsg_len - CMSG_LEN(0)};
    int result = header->cmsg_type == INSPACE_SEND ? check_option_list(list) : -EINVAL;

    if (result < 0)
        return result;
    if (call->options.size + list.size > OPTIONS_MAX_SIZE)
        return -EMSGSIZE;
    if (!*scratch)
        *scratch = scratch_take(OPTIONS_MAX_SIZE);
    if (!*scratch)
        return -ENOMEM;
    bytes_put(*scratch + call->options.size, list);
    call->options = (struct bytes){*scratch, call->options.size + list.size};
    return 0;
}

RARE int ancillary_detach_options(struct sending *call, const struct msghdr *message,
                                  uint8_t **scratch)
{
    const char *end = (const char *)message->msg_control + message->msg_controllen;

    if (!message->msg_control)
        return -EFAULT;
    for (struct cmsghdr *header = CMSG_FIRSTHDR(message); header;
         header = CMSG_NXTHDR((struct msghdr *)message, header)) {
        int result = 0;

        if (header->cmsg_len < CMSG_LEN(0) || header->cmsg_len > (size_t)(end - (char *)header))
            return -EINVAL;
        if (header->cmsg_level == SOL_INSPACE)
            result = add_list(call, header, scratch);
        else /* The kernel skips ours. */
            call->control = (struct iovec){message->msg_control, message->msg_controllen};
        if (result < 0)
            return result;
    }
    return 0;
}

RARE void ancillary_attach_options(struct receiving *call)
{
    struct msghdr *message = call->message;
    struct inspace_option option;
    struct cmsghdr header = {CMSG_LEN(sizeof option), SOL_INSPACE, INSPACE_NEXT};

    if ((call->flags & MSG_PEEK) || call->sock->shared->queue.size == 0)
        return;
    receiver_lock(call->sock, call->fd);
    while (message->msg_controllen + CMSG_SPACE(sizeof option) <= call->control_capacity &&
           queue_pop(call->sock, &option)) {
        char *at = (char *)message->msg_control + message->msg_controllen;

        memcpy(at, &header, sizeof header);
        memcpy(at + CMSG_LEN(0), &option, sizeof option);
        message->msg_controllen += CMSG_SPACE(sizeof option);
    }
    sock_unlock(call->sock, LOCK_RECEIVER);
}
