#include "preload/sockopt.h"

#include "preload/api.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/open/listener.h"
#include "preload/stream/peek.h"
#include "preload/stream/stream.h"
#include "preload/stream/urgent.h"

#include <fcntl.h>
#include <inspace.h>
#include <limits.h>
#include <netinet/tcp.h>
#include <string.h>
#include <sys/ioctl.h>

#define OPTION(level, name) ((unsigned long)(unsigned)(level) << 32 | (unsigned)(name))

static bool receives_frames(const struct sock *sock)
{
    return sock_phase(sock) == PHASE_UPGRADED && !sock->shared->receiver.bare;
}

/* While frames arrive, the kernel's own values of these two are ours: see stream_start. */
static int set_receive_option(struct sock *sock, int fd, int name, const void *value,
                              socklen_t size)
{
    struct shared_socket *shared = sock->shared;
    int chosen;

    if (!value || size < sizeof chosen)
        return value ? -EINVAL : -EFAULT;
    memcpy(&chosen, value, sizeof chosen);

    receiver_lock(sock, fd);
    if (name == SO_OOBINLINE) {
        shared->choices.urgent_inline = chosen;
        if (receives_frames(sock))
            urgent_reconsider(sock, fd);
        socket_set(fd, SOL_SOCKET, name, chosen || receives_frames(sock));
    } else {
        socket_set(fd, SOL_SOCKET, name, chosen);
        chosen = socket_get(fd, SOL_SOCKET, name);
        shared->choices.low_water = chosen > 0 ? chosen : 1;
        shared->receiver.raised_low_water = 0;
        if (receives_frames(sock))
            socket_set(fd, SOL_SOCKET, name, 1);
    }
    shared_unlock(&shared->receiver.lock);
    return 0;
}

/* The kernel's would count our headers. It still has its say: before Linux 6.9 it refuses. */
static int set_peek_offset(struct sock *sock, int fd, const void *value, socklen_t size)
{
    struct choices *choices = &sock->shared->choices;

    receiver_lock(sock, fd);
    int result = (int)kernel(setsockopt, fd, SOL_SOCKET, SO_PEEK_OFF, value, size);
    if (result == 0) {
        int chosen = socket_get(fd, SOL_SOCKET, SO_PEEK_OFF);

        choices->peeks_onward = chosen >= 0;
        choices->peek_offset = chosen >= 0 ? (uint32_t)chosen : 0;
        if (receives_frames(sock))
            socket_set(fd, SOL_SOCKET, SO_PEEK_OFF, -1);
    }
    shared_unlock(&sock->shared->receiver.lock);
    return result;
}

static void keep_to_plain_tcp(struct sock *sock, int fd)
{
    if (sock_phase(sock) == PHASE_FRESH || sock_phase(sock) == PHASE_LISTENING) {
        listener_pause(sock, fd, REASON_UNSUPPORTED_SOCKET);
        sock->shared->reason = REASON_UNSUPPORTED_SOCKET;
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

/* 0 for none. The kernel takes a negative one as "do not wait". */
static uint32_t timeout_ms(const void *value)
{
    struct timeval timeout;

    memcpy(&timeout, value, sizeof timeout);
    if (timeout.tv_sec < 0)
        return 1;
    if (timeout.tv_sec >= INT_MAX / 1000)
        return 0;
    return (uint32_t)(timeout.tv_sec * 1000 + (timeout.tv_usec + 999) / 1000);
}

/* The kernel has accepted `value`. */
static void note_option(struct choices *choices, unsigned long option, const void *value)
{
    switch (option) {
    case OPTION(SOL_SOCKET, SO_RCVTIMEO_OLD):
    case OPTION(SOL_SOCKET, SO_RCVTIMEO_NEW):
        choices->has_timeouts = true;
        choices->timeout_ms[0] = timeout_ms(value);
        break;
    case OPTION(SOL_SOCKET, SO_SNDTIMEO_OLD):
    case OPTION(SOL_SOCKET, SO_SNDTIMEO_NEW):
        choices->has_timeouts = true;
        choices->timeout_ms[1] = timeout_ms(value);
        break;
    case OPTION(IPPROTO_TCP, TCP_FASTOPEN_CONNECT):
        choices->fast_open = memcmp(value, &(int){0}, sizeof(int)) != 0;
        break;
    case OPTION(IPPROTO_TCP, TCP_MAXSEG):
        choices->has_max_segment = memcmp(value, &(int){0}, sizeof(int)) != 0;
        break;
    default:
        break;
    }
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
        note_option(&sock->shared->choices, OPTION(level, name), value);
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
        sock->shared->pristine = false;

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

static int get_tcp_info(const struct sock *sock, int fd, void *value, socklen_t *size)
{
    int result = (int)kernel(getsockopt, fd, IPPROTO_TCP, TCP_INFO, value, size);

    if (result == 0 && *size > 0 && phase_is_pending(sock_phase(sock)))
        *(uint8_t *)value = TCP_SYN_SENT;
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
        sock_refresh(sock, fd);
        return sock->shared->error ? give_number(sock_take_error(sock), value, size) : PASS;
    case OPTION(SOL_SOCKET, SO_OOBINLINE):
        return receives_frames(sock) ? give_number(choices->urgent_inline, value, size) : PASS;
    case OPTION(SOL_SOCKET, SO_RCVLOWAT):
        return receives_frames(sock) ? give_number(choices->low_water, value, size) : PASS;
    case OPTION(SOL_SOCKET, SO_PEEK_OFF):
        return receives_frames(sock) && choices->peeks_onward
                   ? give_number((int)choices->peek_offset, value, size)
                   : PASS;
    case OPTION(IPPROTO_TCP, TCP_FASTOPEN_CONNECT):
        return choices->fast_open ? give_number(1, value, size) : PASS;
    case OPTION(IPPROTO_TCP, TCP_INFO):
        sock_refresh(sock, fd);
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
    sock->shared->nonblocking = flags & O_NONBLOCK;
    if (flags & O_ASYNC)
        keep_to_plain_tcp(sock, fd);
    return 0;
}

int sockopt_ioctl(struct sock *sock, int fd, unsigned long request, int *value)
{
    if (request == FIONBIO || request == FIOASYNC) {
        int result = (int)kernel(ioctl, fd, request, value);

        if (result == 0 && request == FIONBIO)
            sock->shared->nonblocking = *value;
        else if (result == 0 && *value)
            keep_to_plain_tcp(sock, fd);
        return result;
    }
    if ((request != FIONREAD && request != SIOCATMARK) || !value)
        return PASS;
    sock_refresh(sock, fd);
    if (!receives_frames(sock))
        return PASS;

    int result = request == FIONREAD ? peek_count(sock, fd) : urgent_at_mark(sock, fd);
    if (result >= 0)
        *value = result;
    return result < 0 ? result : 0;
}
