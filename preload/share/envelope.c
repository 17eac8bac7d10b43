#include "preload/share/envelope.h"

#include "preload/base/limit.h"
#include "preload/base/message.h"
#include "preload/base/sys.h"
#include "preload/relay/transfer.h"
#include "preload/state/descriptor.h"

#include <string.h>
#include <sys/random.h>
#include <sys/un.h>

#define NAME "\0inspace-envelope:"

static const struct bytes name = {(const uint8_t *)NAME, sizeof NAME - 1};

static socklen_t address_size(struct bytes prefix)
{
    return (socklen_t)(offsetof(struct sockaddr_un, sun_path) + prefix.size + sizeof(uint64_t));
}

int peer_name_take(int fd, struct bytes prefix)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};

    kernel(getrandom, mempcpy(address.sun_path, prefix.data, prefix.size), sizeof(uint64_t),
           GRND_NONBLOCK);
    return (int)kernel(bind, fd, &address, address_size(prefix));
}

bool peer_name_begins(int fd, struct bytes prefix)
{
    struct sockaddr_un address;
    socklen_t size = sizeof address;

    return kernel(getpeername, fd, &address, &size) == 0 && size == address_size(prefix) &&
           address.sun_family == AF_UNIX && memcmp(address.sun_path, prefix.data, prefix.size) == 0;
}

bool is_envelope(int fd)
{
    return peer_name_begins(fd, name);
}

/* Closes the near end, and gives the far one or the error. */
static int hand_on(const int ends[2], long result)
{
    kernel(close, ends[0]);
    if (result < 0)
        kernel(close, ends[1]);
    return result < 0 ? (int)result : ends[1];
}

static int wrap(int content)
{
    int ends[2];
    long result = kernel(socketpair, AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends);

    if (result < 0)
        return (int)result;
    result = peer_name_take(ends[0], name);
    if (result == 0)
        result = message_send(ends[0], &(struct message){.count = 1, .descriptors = {content}});
    /* Left unread, so that closing our end resets the other. */
    if (result == 0)
        result = message_send(ends[1], &(struct message){.pieces = {{"", 1}}});
    return hand_on(ends, result);
}

int envelope_make(struct sock *sock, int fd)
{
    int ends[2];
    int result = (int)kernel(socketpair, AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends);

    if (result < 0)
        return result;

    int content = hand_on(ends, transfer_send(ends[0], sock, fd, private_fd(&sock->companion)));
    result = content < 0 ? content : wrap(content);
    kernel(close, content);
    return result;
}

struct sock *envelope_open(int envelope, int flags, int *fd, int *extra)
{
    struct message message = {.count = 1};
    struct rlimit limit;
    /* The program may have had room for just this one descriptor. */
    bool lifted = limit_lift(&limit);

    while (message_receive(envelope, &message, flags | MSG_CMSG_CLOEXEC) == -ECONNRESET)
        continue;

    struct sock *sock = transfer_receive(message.descriptors[0], flags, fd, extra);
    kernel(close, message.descriptors[0]);
    if (lifted)
        limit_restore(&limit);
    return sock;
}
