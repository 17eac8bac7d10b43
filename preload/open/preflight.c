#include "preload/open/preflight.h"

#include "preload/base/sys.h"

#include <errno.h>
#include <limits.h>

enum {
    NO_SUCH_DEVICE = INT_MAX,
};

int preflight_route(int fd, const struct sockaddr *to, socklen_t size)
{
    int probe = (int)kernel(socket, to->sa_family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    int result = probe < 0 ? 0 : (int)kernel(connect, probe, to, size);

    kernel(close, probe);
    if (result < 0 && (socket_get(fd, SOL_SOCKET, SO_BINDTOIFINDEX) != 0 ||
                       socket_get(fd, SOL_SOCKET, SO_MARK) != 0))
        return 0;
    return result == -ENETUNREACH || result == -EHOSTUNREACH || result == -EADDRNOTAVAIL ? result
                                                                                         : 0;
}

/* The module is asked before a route is sought, and this socket can have none. */
int preflight_permission(const struct sockaddr *to, socklen_t size)
{
    int probe = (int)kernel(socket, to->sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    bool forbidden = socket_set(probe, SOL_SOCKET, SO_BINDTOIFINDEX, NO_SUCH_DEVICE) == 0 &&
                     kernel(connect, probe, to, size) == -EACCES;

    kernel(close, probe);
    return forbidden ? -EACCES : 0;
}
