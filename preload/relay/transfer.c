#include "preload/relay/transfer.h"

#include "preload/base/message.h"
#include "preload/base/real.h"
#include "preload/state/descriptor.h"
#include "preload/state/move.h"
#include "preload/stream/encryption.h"
#include "preload/stream/holders.h"

#include <string.h>

int transfer_send(int channel, struct sock *sock, int fd, int extra)
{
    uint64_t slot = arena_slot(sock->arena, sock->shared);
    struct exported_keys keys;

    sock_export(sock);
    sock_expect_holder(sock);

    struct message message = {
        {{&slot, sizeof slot}, {&keys, encryption_export(sock, &keys) ? sizeof keys : 0}},
        extra < 0 ? 2 : 3,
        {fd, private_fd(&sock->arena->file), extra},
    };
    long result = message_send(channel, &message);
    explicit_bzero(&keys, sizeof keys);
    return result < 0 ? (int)result : 0;
}

struct sock *transfer_receive(int channel, int flags, int *fd, int *extra)
{
    uint64_t slot;
    struct exported_keys keys;
    struct message message = {.pieces = {{&slot, sizeof slot}, {&keys, sizeof keys}}, .count = 3};
    long size = message_receive(channel, &message, flags | MSG_CMSG_CLOEXEC);
    struct sock *sock =
        size >= (long)sizeof slot ? sock_adopt(message.descriptors[1], -1, slot) : NULL;

    kernel(close, message.descriptors[1]);
    *fd = message.descriptors[0];
    *extra = message.descriptors[2];
    if (!sock) {
        kernel(close, *fd);
        kernel(close, *extra);
    } else {
        if (size == sizeof slot + sizeof keys)
            encryption_import(sock, &keys);
        /* What was only peeked at may be taken again. */
        if (flags & MSG_PEEK) {
            sock_expect_holder(sock);
            holders_expect(sock);
        }
        sock->counted = sock->arena->kind == ARENA_SINGLE;
    }
    explicit_bzero(&keys, sizeof keys);
    return sock;
}
