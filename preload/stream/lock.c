#include "preload/stream/lock.h"

#include "preload/stream/fault.h"
#include "preload/stream/receiver.h"
#include "preload/stream/urgent.h"

/* A reader that died may have taken headers with it, and they were our place in the stream. */
void receiver_lock(struct sock *sock, int fd)
{
    if (!sock_lock(sock, LOCK_RECEIVER)) {
        receiver_lose_place(sock);
        stream_reset(sock, fd, FRAMING_STATE_LOST);
    }
    if (sock->shared->urgent)
        urgent_catch_up(sock, fd);
}
