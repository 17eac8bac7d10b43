#include "preload/base/process.h"
#include "preload/calls/io.h"
#include "preload/calls/sockopt.h"
#include "preload/entry/entry.h"
#include "preload/library.h"
#include "preload/open/accept.h"
#include "preload/open/connect.h"
#include "preload/open/gate.h"
#include "preload/open/handshake.h"
#include "preload/open/listener.h"
#include "preload/share/channel.h"
#include "preload/state/choices.h"
#include "preload/state/config.h"
#include "preload/state/descriptor.h"
#include "preload/state/tracking.h"

static void track_socket(int fd, int family, int type, int protocol)
{
    struct sock *sock = sock_create(family);

    if (!sock)
        return;
    choices_start(sock, default_choices(), type & SOCK_NONBLOCK);
    choices_set_pristine(sock, true);
    if (protocol == IPPROTO_MPTCP)
        sock_set_reason(sock, REASON_UNSUPPORTED_SOCKET);
    sock_attach(sock, fd);
    sock_release(sock);
}

static int open_socket(int family, int type, int protocol)
{
    int saved = errno;
    int fd = REAL(socket)(family, type, protocol);

    if (fd >= 0 || errno != EMFILE || !handshakes_free_descriptors())
        return fd;
    errno = saved;
    return REAL(socket)(family, type, protocol);
}

EXPORT int socket(int family, int type, int protocol)
{
    int fd = open_socket(family, type, protocol);
    bool tcp = (family == AF_INET || family == AF_INET6) &&
               (type & ~(SOCK_NONBLOCK | SOCK_CLOEXEC)) == SOCK_STREAM &&
               (protocol == 0 || protocol == IPPROTO_TCP || protocol == IPPROTO_MPTCP);

    if (fd < 0 || ((tcp || table_get(fd)) && process_is_vfork_child()))
        return fd;
    descriptor_forget(fd);
    if (family == AF_UNIX)
        channel_announce(fd);
    if (tcp) {
        library_start();
        track_socket(fd, family, type, protocol);
    }
    return fd;
}
EXPORT_ALIAS(__socket, socket);

EXPORT int socketpair(int family, int type, int protocol, int ends[2])
{
    int result = REAL(socketpair)(family, type, protocol, ends);

    if (result == 0 && !process_is_vfork_child()) {
        descriptor_forget(ends[0]);
        descriptor_forget(ends[1]);
        channel_announce(ends[0]);
        channel_announce(ends[1]);
    }
    return result;
}

EXPORT int connect(int fd, __CONST_SOCKADDR_ARG address, socklen_t size)
{
    const struct sockaddr *to = address.__sockaddr__;

    return OR_PASS(table_get(fd) ? WITH_SOCK(fd, sock_connect(sock, fd, to, size, false))
                                 : connect_untracked(fd, to, size),
                   REAL(connect)(fd, address, size));
}
EXPORT_ALIAS(__connect, connect);

EXPORT int listen(int fd, int backlog)
{
    ssize_t result = WITH_SOCK(fd, listener_listen(sock, fd, backlog));

    return OR_PASS(result == PASS ? gate_stray(fd) : result, REAL(listen)(fd, backlog));
}

EXPORT int accept4(int fd, __SOCKADDR_ARG address, socklen_t *size, int flags)
{
    ssize_t result = WITH_SOCK(fd, listener_accept(sock, fd, address.__sockaddr__, size, flags));

    if (result == PASS)
        result = gate_stray(fd);
    if (result != PASS)
        return (int)to_libc(result);

    int accepted =
        flags ? REAL(accept4)(fd, address, size, flags) : REAL(accept)(fd, address, size);
    descriptor_forget(accepted);
    channel_announce(accepted);
    return accepted;
}

EXPORT int accept(int fd, __SOCKADDR_ARG address, socklen_t *size)
{
    return accept4(fd, address, size, 0);
}

EXPORT int shutdown(int fd, int how)
{
    return OR_PASS(table_intercepts(fd) ? io_shutdown(fd, how) : PASS, REAL(shutdown)(fd, how));
}

EXPORT int getsockname(int fd, __SOCKADDR_ARG address, socklen_t *size)
{
    return OR_PASS(WITH_SOCK(fd, sock_local_name(sock, fd, address.__sockaddr__, size)),
                   REAL(getsockname)(fd, address, size));
}

EXPORT int getpeername(int fd, __SOCKADDR_ARG address, socklen_t *size)
{
    return OR_PASS(WITH_SOCK(fd, sock_peer_name(sock, fd, address.__sockaddr__, size)),
                   REAL(getpeername)(fd, address, size));
}

EXPORT int setsockopt(int fd, int level, int name, const void *value, socklen_t size)
{
    return OR_PASS(WITH_SOCK(fd, sockopt_set(sock, fd, level, name, value, size)),
                   REAL(setsockopt)(fd, level, name, value, size));
}

EXPORT int getsockopt(int fd, int level, int name, void *value, socklen_t *size)
{
    return OR_PASS(WITH_SOCK(fd, sockopt_get(sock, fd, level, name, value, size)),
                   REAL(getsockopt)(fd, level, name, value, size));
}
