#include "preload/share/transfer.h"

#include "preload/base/message.h"
#include "preload/base/real.h"
#include "preload/state/descriptor.h"

int transfer_send(int channel, struct sock *sock, int fd, int extra)
{
    uint64_t slot = arena_slot(sock->arena, sock->shared);
    struct message message = {
        {{&slot, sizeof slot}}, extra < 0 ? 2 : 3, {fd, private_fd(&sock->arena->file), extra}};

    sock_export(sock);

    long result = message_send(channel, &message);
    return result < 0 ? (int)result : 0;
}

struct sock *transfer_receive(int channel, int *fd, int *extra)
{
    uint64_t slot;
    struct message message = {.pieces = {{&slot, sizeof slot}}, .count = extra ? 3 : 2};
    bool whole = message_receive(channel, &message, MSG_CMSG_CLOEXEC) == sizeof slot;
    struct sock *sock = whole ? sock_adopt(message.descriptors[1], slot) : NULL;

    kernel(close, message.descriptors[1]);
    if (!sock) {
        kernel(close, message.descriptors[0]);
        kernel(close, message.descriptors[2]);
        return NULL;
    }
    *fd = message.descriptors[0];
    if (extra)
        *extra = message.descriptors[2];
    return sock;
}
