#include "preload/stream/nagle.h"

#include "preload/base/inlining.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"

#include <linux/sockios.h>
#include <netinet/in.h>
#include <netinet/tcp.h>

enum first_write {
    FIRST_WRITE_TO_COME,
    FIRST_WRITE_CORKED,
    FIRST_WRITE_GONE,
};

/* tcp(7): setting TCP_NODELAY flushes pending output. */
static enum first_write push(int fd)
{
    if (process_is_sandboxed() || socket_query(fd, SIOCOUTQNSD) <= 0)
        return FIRST_WRITE_GONE;
    if (socket_get(fd, IPPROTO_TCP, TCP_CORK) > 0)
        return FIRST_WRITE_CORKED;
    if (socket_get(fd, IPPROTO_TCP, TCP_NODELAY) == 0) {
        socket_set(fd, IPPROTO_TCP, TCP_NODELAY, 1);
        socket_set(fd, IPPROTO_TCP, TCP_NODELAY, 0);
    }
    return FIRST_WRITE_GONE;
}

APART void nagle_after_write(struct sock *sock, int fd, int flags)
{
    if (sock->first_write == FIRST_WRITE_TO_COME && !(flags & MSG_MORE))
        sock->first_write = (uint8_t)push(fd);
}

void nagle_after_cork(struct sock *sock, int fd)
{
    if (sock->first_write == FIRST_WRITE_CORKED)
        sock->first_write = (uint8_t)push(fd);
}
