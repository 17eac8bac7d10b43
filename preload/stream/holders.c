#include "preload/stream/holders.h"

#include "preload/base/process.h"
#include "preload/base/real.h"
#include "preload/state/key.h"

#include <fcntl.h>
#include <unistd.h>

ENCRYPTION_OWNER(joining);

enum holding {
    HOLDING_ALONE,
    HOLDING_JOINING,
    HOLDING_LOCKED,
};

static bool set_lock(int fd, short type)
{
    struct flock lock = {.l_type = type, .l_whence = SEEK_SET};

    return !process_is_sandboxed() && kernel(fcntl, fd, F_SETLK, &lock) == 0;
}

void holders_join(struct sock *sock, int fd)
{
    uint8_t joining = HOLDING_JOINING;

    if (sock->holding == joining && !process_is_vfork_child() && set_lock(fd, F_RDLCK) &&
        atomic_compare_exchange_strong(&sock->holding, &joining, HOLDING_LOCKED))
        --*writable_joining(sock);
}

void holders_pause(struct sock *sock)
{
    if (sock->holding == HOLDING_LOCKED) {
        ++*writable_joining(sock);
        sock->holding = HOLDING_JOINING;
    }
}

void holders_expect(struct sock *sock)
{
    if (!peer_wants_end(sock))
        return;
    if (sock->holding == HOLDING_ALONE) {
        ++*writable_joining(sock);
        sock->holding = HOLDING_JOINING;
    }
    holders_join(sock, sock->object.fd);
    ++*writable_joining(sock);
}

/* Not yet with a lock, as its descriptor may still be moved. */
void holders_arrive(struct sock *sock)
{
    if (peer_wants_end(sock))
        sock->holding = HOLDING_JOINING;
}

static void for_each_that_wants_end(void (*action)(struct sock *sock))
{
    for (int fd = table_next(0); fd >= 0; fd = table_next(fd + 1)) {
        struct sock *sock = (struct sock *)table_get(fd);

        if (table_kind(fd) == OBJECT_SOCKET && sock->object.fd == fd && sock->keys &&
            peer_wants_end(sock))
            action(sock);
    }
}

void holders_forking(void)
{
    if (cipher_is_loaded())
        for_each_that_wants_end(holders_expect);
}

static void join_in_child(struct sock *sock)
{
    sock->holding = HOLDING_JOINING;
    holders_join(sock, sock->object.fd);
}

void holders_forked(void)
{
    if (cipher_is_loaded())
        for_each_that_wants_end(join_in_child);
}

bool holders_leave(struct sock *sock, int fd)
{
    struct flock other = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
    uint8_t holding = atomic_exchange(&sock->holding, HOLDING_ALONE);

    if (holding == HOLDING_ALONE)
        return !sock_is_shared(sock);
    if (holding == HOLDING_JOINING)
        --*writable_joining(sock);
    /* In this order, because one that joins takes its lock before it leaves the count. */
    return set_lock(fd, F_UNLCK) && sock_encryption(sock)->joining == 0 &&
           kernel(fcntl, fd, F_GETLK, &other) == 0 && other.l_type == F_UNLCK;
}
