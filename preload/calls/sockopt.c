#include "preload/calls/sockopt.h"

#include "preload/base/sys.h"
#include "preload/calls/api.h"
#include "preload/open/accept_queue.h"
#include "preload/open/handshake.h"
#include "preload/open/listener.h"
#include "preload/state/choices.h"
#include "preload/stream/lock.h"
#include "preload/stream/nagle.h"
#include "preload/stream/peek.h"
#include "preload/stream/receive.h"
#include "preload/stream/receiver.h"
#include "preload/stream/urgent.h"

#include <fcntl.h>
#include <inspace.h>
#include <limits.h>
#include <netinet/tcp.h>
#include <string.h>
#include <sys/ioctl.h>

static bool receives_frames(const struct sock *sock)
{
    return sock_phase(sock) == PHASE_UPGRADED && !sock->shared->receiver.bare;
}

/* While frames arrive, the kernel's own values of these two are ours: see stream_start. */
static int set_receive_option(struct sock *sock, int fd, int name, const void *value,
                              socklen_t size)
{
    int chosen;

    if (!value || size < sizeof chosen)
        return value ? -EINVAL : -EFAULT;
    memcpy(&chosen, value, sizeof chosen);

    receiver_lock(sock, fd);
    if (name == SO_OOBINLINE) {
        choices_set_urgent_inline(sock, chosen);
        if (receives_frames(sock))
            urgent_reconsider(sock, fd);
        socket_set(fd, SOL_SOCKET, name, chosen || receives_frames(sock));
    } else {
        socket_set(fd, SOL_SOCKET, name, chosen);
        choices_set_low_water(sock, socket_get(fd, SOL_SOCKET, name));
        receiver_forget_low_water(sock);
        if (receives_frames(sock))
            socket_set(fd, SOL_SOCKET, name, 1);
    }
    sock_unlock(sock, LOCK_RECEIVER);
    return 0;
}

/* The kernel's would count our headers. It still has its say: before Linux 6.9 it refuses. */
static int set_peek_offset(struct sock *sock, int fd, const void *value, socklen_t size)
{
    receiver_lock(sock, fd);
    int result = (int)kernel(setsockopt, fd, SOL_SOCKET, SO_PEEK_OFF, value, size);
    if (result == 0) {
        choices_set_peek_offset(sock, socket_get(fd, SOL_SOCKET, SO_PEEK_OFF));
        receiver_set_peek_offset(sock, sock->shared->choices.peek_offset);
        if (receives_frames(sock))
            socket_set(fd, SOL_SOCKET, SO_PEEK_OFF, -1);
    }
    sock_unlock(sock, LOCK_RECEIVER);
    return result;
}

static void keep_to_plain_tcp(struct sock *sock, int fd)
{
    if (sock_phase(sock) == PHASE_FRESH || sock_phase(sock) == PHASE_LISTENING) {
        listener_pause(sock, fd, REASON_UNSUPPORTED_SOCKET);
        sock_set_reason(sock, REASON_UNSUPPORTED_SOCKET);
    }
}

/* For rules that the daemon cannot read back, so that an Upgraded Connection would bypass them. */
static int set_for_plain_tcp(struct sock *sock, int fd, int level, int name, const void *value,
                             socklen_t size)
{
    int result = (int)kernel(setsockopt, fd, level, name, value, size);

    if (result == 0)
        keep_to_plain_tcp(sock, fd);
    return result;
}

static int set_kernel_option(struct sock *sock, int fd, int level, int name, const void *value,
                             socklen_t size)
{
    switch (OPTION(level, name)) {
    case OPTION(SOL_SOCKET, SO_OOBINLINE):
    case OPTION(SOL_SOCKET, SO_RCVLOWAT):
        return set_receive_option(sock, fd, name, value, size);
    case OPTION(SOL_SOCKET, SO_PEEK_OFF):
        return set_peek_offset(sock, fd, value, size);
    case OPTION(SOL_SOCKET, SO_ATTACH_REUSEPORT_CBPF):
    case OPTION(SOL_SOCKET, SO_ATTACH_REUSEPORT_EBPF):
    case OPTION(IPPROTO_IP, IP_IPSEC_POLICY):
    case OPTION(IPPROTO_IP, IP_XFRM_POLICY):
    case OPTION(IPPROTO_IPV6, IPV6_IPSEC_POLICY):
    case OPTION(IPPROTO_IPV6, IPV6_XFRM_POLICY):
        return set_for_plain_tcp(sock, fd, level, name, value, size);
    case OPTION(SOL_SOCKET, SO_ATTACH_FILTER):
    case OPTION(SOL_SOCKET, SO_ATTACH_BPF):
    case OPTION(SOL_SOCKET, SO_LOCK_FILTER):
        listener_pause(sock, fd, REASON_OWN_FILTER);
        break;
    case OPTION(SOL_SOCKET, SO_DETACH_FILTER):
        if (listener_is_served(sock))
            return -ENOENT;
        break;
    case OPTION(IPPROTO_TCP, TCP_ULP):
        /* Kernel TLS would encrypt our headers. Libraries then do their own encryption. */
        if (sock->object.intercepted && sock_phase(sock) == PHASE_UPGRADED)
            return -ENOENT;
        break;
    default:
        break;
    }

    int result = (int)kernel(setsockopt, fd, level, name, value, size);
    if (result == 0)
        choices_note(sock, OPTION(level, name), value);
    if (OPTION(level, name) == OPTION(IPPROTO_TCP, TCP_CORK))
        nagle_after_cork(sock, fd);
    return result;
}

/* Those that programs often set before they connect. */
static bool leaves_handshake_alone(int level, int name)
{
    switch (OPTION(level, name)) {
    case OPTION(SOL_SOCKET, SO_KEEPALIVE):
    case OPTION(IPPROTO_TCP, TCP_KEEPCNT):
    case OPTION(IPPROTO_TCP, TCP_KEEPIDLE):
    case OPTION(IPPROTO_TCP, TCP_KEEPINTVL):
    case OPTION(IPPROTO_TCP, TCP_NODELAY):
        return true;
    default:
        return false;
    }
}

int sockopt_set(struct sock *sock, int fd, int level, int name, const void *value, socklen_t size)
{
    if (level == SOL_INSPACE)
        return api_set(sock, fd, name, value, size);
    if (!leaves_handshake_alone(level, name))
        choices_set_pristine(sock, false);

    int result = set_kernel_option(sock, fd, level, name, value, size);
    /* The daemon makes the children, so it must know what they inherit. */
    if (result == 0 && sock_phase(sock) == PHASE_LISTENING)
        listener_register(sock, fd, false);
    return result;
}

static int give_number(int number, void *value, socklen_t *size)
{
    *size = (socklen_t)size_min(*size, sizeof number);
    memcpy(value, &number, *size);
    return 0;
}

static int get_tcp_info(struct sock *sock, int fd, void *value, socklen_t *size)
{
    int result = (int)kernel(getsockopt, fd, IPPROTO_TCP, TCP_INFO, value, size);

    if (result == 0 && *size > 0 && phase_is_pending(sock_phase(sock)))
        *(uint8_t *)value = TCP_SYN_SENT;
    if (result == 0 && sock_phase(sock) == PHASE_LISTENING &&
        *size >= offsetof(struct tcp_info, tcpi_sacked))
        ((struct tcp_info *)value)->tcpi_unacked += accept_queue_length(sock);
    return result;
}

int sockopt_get(struct sock *sock, int fd, int level, int name, void *value, socklen_t *size)
{
    const struct choices *choices = &sock->shared->choices;

    if (level == SOL_INSPACE)
        return api_get(sock, fd, name, value, size);
    if (!size || *size > INT_MAX)
        return PASS;
    if (OPTION(level, name) == OPTION(SOL_SOCKET, SO_GET_FILTER) && listener_is_served(sock)) {
        *size = 0;
        return 0;
    }
    if (!value)
        return PASS;

    switch (OPTION(level, name)) {
    case OPTION(SOL_SOCKET, SO_ERROR):
        handshake_refresh(sock, fd);
        return sock->shared->status.error ? give_number(sock_take_error(sock), value, size) : PASS;
    case OPTION(SOL_SOCKET, SO_OOBINLINE):
        return receives_frames(sock) ? give_number(choices->urgent_inline, value, size) : PASS;
    case OPTION(SOL_SOCKET, SO_RCVLOWAT):
        return receives_frames(sock) ? give_number(choices->low_water, value, size) : PASS;
    case OPTION(SOL_SOCKET, SO_PEEK_OFF):
        return receives_frames(sock) && choices->has_peek_offset
                   ? give_number((int)sock->shared->receiver.peek_offset, value, size)
                   : PASS;
    case OPTION(IPPROTO_TCP, TCP_FASTOPEN_CONNECT):
        return choices->fast_open ? give_number(1, value, size) : PASS;
    case OPTION(IPPROTO_TCP, TCP_INFO):
        handshake_refresh(sock, fd);
        return get_tcp_info(sock, fd, value, size);
    case OPTION(IPPROTO_TCP, TCP_ZEROCOPY_RECEIVE):
        return receives_frames(sock) ? -EOPNOTSUPP : PASS;
    default:
        return PASS;
    }
}

/* Neither the daemon's hand-off nor its queue would raise SIGIO. */
int sockopt_note_flags(struct sock *sock, int fd, long flags)
{
    choices_set_nonblocking(sock, flags & O_NONBLOCK);
    if (flags & O_ASYNC)
        keep_to_plain_tcp(sock, fd);
    return 0;
}

int sockopt_ioctl(struct sock *sock, int fd, unsigned long request, int *value)
{
    if (request == FIONBIO || request == FIOASYNC) {
        int result = (int)kernel(ioctl, fd, request, value);

        if (result == 0 && request == FIONBIO)
            choices_set_nonblocking(sock, *value);
        else if (result == 0 && *value)
            keep_to_plain_tcp(sock, fd);
        return result;
    }
    if ((request != FIONREAD && request != SIOCATMARK) || !value)
        return PASS;
    handshake_refresh(sock, fd);
    if (!receives_frames(sock))
        return PASS;

    int result = request == FIONREAD ? peek_count(sock, fd) : stream_at_mark(sock, fd);
    if (result >= 0)
        *value = result;
    return result < 0 ? result : 0;
}
