#include "daemon/net/guard.h"

#include "daemon/net/sockopt.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <unistd.h>

bool guard_mute(int fd)
{
    return sockopt_attach_filter(fd, &(struct sock_filter)BPF_STMT(BPF_RET | BPF_K, 0), 1);
}

bool guard_unmute(int fd)
{
    return sockopt_set(fd, SOL_SOCKET, SO_DETACH_FILTER, 0);
}

int guard_port(const struct endpoint *local, int device)
{
    int family = endpoint_is_v4(local) ? AF_INET : AF_INET6;
    int fd = socket(family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    union socket_address address;
    socklen_t size = endpoint_to_sockaddr(local, family, &address);

    if (fd < 0)
        return -1;
    if (guard_mute(fd) && sockopt_set(fd, IPPROTO_TCP, TCP_REPAIR, TCP_REPAIR_ON) &&
        (!device || sockopt_set(fd, SOL_SOCKET, SO_BINDTOIFINDEX, device)) &&
        bind(fd, &address.any, size) == 0 && listen(fd, 0) == 0)
        return fd;

    int error = errno;
    close(fd);
    errno = error;
    return -1;
}
