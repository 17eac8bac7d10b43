#include "preload/open/preflight.h"

#include "preload/base/sys.h"

#include <errno.h>
#include <limits.h>

enum {
    NO_SUCH_DEVICE = INT_MAX,
};

/* A route may be for one source address alone, and the host may have net.ipv6.bindv6only. */
static int open_probe(int fd, int family)
{
    int probe = (int)kernel(socket, family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    struct endpoint source = socket_local(fd);
    union socket_address address;

    if (family == AF_INET6)
        socket_set(probe, IPPROTO_IPV6, IPV6_V6ONLY, socket_get(fd, IPPROTO_IPV6, IPV6_V6ONLY));
    source.port = 0;

    socklen_t size = endpoint_to_sockaddr(&source, family, &address);
    kernel(bind, probe, &address, size);
    return probe;
}

int preflight_route(int fd, const struct sockaddr *to, socklen_t size)
{
    int probe = open_probe(fd, to->sa_family);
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
