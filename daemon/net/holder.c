#include "daemon/net/holder.h"

#include "daemon/net/guard.h"
#include "daemon/net/sockopt.h"

#include <errno.h>
#include <glib.h>
#include <netinet/tcp.h>
#include <string.h>
#include <unistd.h>

enum {
    BINDABLE_SHARE = 4,
    STRAY_BINDS_PER_SECOND = 32,
};

struct holders {
    GArray *idle[2]; /* of descriptors, by "is IPv4" */
    unsigned most_idle;
    enum repair_port method;
    gint64 second;
    unsigned stray_binds; /* in that second, of ports outside the share */
};

static enum repair_port detect_port_method(void)
{
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    bool has_range = sockopt_set(fd, IPPROTO_IP, IP_LOCAL_PORT_RANGE, 0);

    if (fd >= 0)
        close(fd);
    return has_range ? REPAIR_PORT_RANGE : REPAIR_PORT_BOUND;
}

struct holders *holders_new(unsigned most_idle)
{
    struct holders *pool = g_new0(struct holders, 1);

    for (size_t i = 0; i < G_N_ELEMENTS(pool->idle); i++)
        pool->idle[i] = g_array_sized_new(false, false, sizeof(int), most_idle);
    pool->most_idle = most_idle;
    pool->method = detect_port_method();
    return pool;
}

void holders_free(struct holders *pool)
{
    for (size_t i = 0; i < G_N_ELEMENTS(pool->idle); i++) {
        for (unsigned at = 0; at < pool->idle[i]->len; at++)
            close(g_array_index(pool->idle[i], int, at));
        g_array_unref(pool->idle[i]);
    }
    g_free(pool);
}

static int family_of(const struct endpoint *endpoint)
{
    return endpoint_is_v4(endpoint) ? AF_INET : AF_INET6;
}

/* Whatever can change the route, and so the local address. */
static bool configure(int fd, const struct endpoint *source, const struct routing *routing,
                      bool ipv4)
{
    union socket_address address;

    if ((routing->mark && !sockopt_set(fd, SOL_SOCKET, SO_MARK, (int)routing->mark)) ||
        (routing->device && !sockopt_set(fd, SOL_SOCKET, SO_BINDTOIFINDEX, routing->device)) ||
        (routing->tos && !sockopt_set(fd, ipv4 ? IPPROTO_IP : IPPROTO_IPV6,
                                      ipv4 ? IP_TOS : IPV6_TCLASS, routing->tos)))
        return false;
    return endpoint_is_unspecified(source) ||
           (sockopt_set(fd, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, 1) &&
            bind(fd, &address.any, endpoint_to_sockaddr(source, family_of(source), &address)) == 0);
}

static bool obtain(struct holders *pool, struct holder *holder, const struct endpoint *source,
                   const struct routing *routing)
{
    bool ipv4 = endpoint_is_v4(&holder->peer);
    GArray *idle = pool->idle[ipv4];

    if (holder->reusable && idle->len > 0) {
        holder->fd = g_array_index(idle, int, idle->len - 1);
        g_array_set_size(idle, idle->len - 1);
        return true;
    }
    holder->fd = socket(family_of(&holder->peer), SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    return holder->fd >= 0 && sockopt_set(holder->fd, IPPROTO_TCP, TCP_REPAIR, TCP_REPAIR_ON) &&
           guard_mute(holder->fd) && configure(holder->fd, source, routing, ipv4);
}

static bool disconnect(const struct holder *holder)
{
    const struct sockaddr nowhere = {.sa_family = AF_UNSPEC};

    return connect(holder->fd, &nowhere, sizeof nowhere) == 0;
}

static bool connect_once(struct holder *holder)
{
    union socket_address address;
    socklen_t size = endpoint_to_sockaddr(&holder->peer, family_of(&holder->peer), &address);

    return connect(holder->fd, &address.any, size) == 0 &&
           getsockname(holder->fd, &address.any, &size) == 0 &&
           endpoint_from_sockaddr(&holder->local, &address.any, size);
}

/*
 * Binding is kept to a share of the range: as that fills, the kernel stops offering ports from it.
 * It hands out ports of one parity first, hence the halving.
 */
bool holder_is_bindable(uint16_t port)
{
    return port / 2 % BINDABLE_SHARE == 0;
}

bool holders_must_bind(const struct holders *pool)
{
    return pool->method == REPAIR_PORT_BOUND;
}

/* A handshake may not be with itself. */
static bool choose_port(struct holder *holder, bool to_bind)
{
    for (int tries = 0; tries < HOLDER_PORT_TRIES; tries++) {
        if (!connect_once(holder))
            return false;
        if (!endpoint_equal(&holder->local, &holder->peer) &&
            (!to_bind || holder_is_bindable(holder->local.port)))
            return true;
        disconnect(holder);
    }
    errno = EADDRNOTAVAIL;
    return false;
}

int holder_reserve(struct holders *pool, struct holder *out, const struct endpoint *source,
                   const struct endpoint *peer, const struct routing *routing,
                   enum early_segments early)
{
    *out = (struct holder){
        .peer = *peer,
        .device = routing->device,
        .reusable =
            endpoint_is_unspecified(source) && !routing->mark && !routing->device && !routing->tos,
    };
    if (!obtain(pool, out, source, routing))
        out->reusable = false;
    else if (choose_port(out, holders_must_bind(pool) || early == EARLY_REPLY))
        return 0;

    int error = errno;
    holder_release(pool, out);
    return error;
}

/* A duplicate cannot be foreseen when the port is chosen, so a few may lie outside the share. */
static bool may_bind_stray(struct holders *pool)
{
    gint64 second = g_get_monotonic_time() / G_USEC_PER_SEC;

    if (second != pool->second)
        pool->stray_binds = 0;
    pool->second = second;
    return pool->stray_binds++ < STRAY_BINDS_PER_SECOND;
}

int holder_hand_off(struct holders *pool, struct holder *holder, int fd,
                    const struct socket_facts *facts, struct repair repair,
                    enum early_segments early)
{
    bool wants_guard =
        early != EARLY_NONE && (holder_is_bindable(holder->local.port) || may_bind_stray(pool));
    int guard = wants_guard ? guard_port(&holder->local, holder->device) : -1;

    /* Without one it is still likely to succeed, and otherwise ends in a reset. */
    repair.port = guard >= 0 ? REPAIR_PORT_BOUND : pool->method;
    repair.mute = early != EARLY_NONE;
    holder_release(pool, holder);

    int error = repair_connect(fd, facts, &repair);
    if (guard >= 0)
        close(guard);
    return error;
}

void holder_release(struct holders *pool, struct holder *holder)
{
    if (holder->fd < 0)
        return;
    if (holder->reusable && pool->idle[0]->len + pool->idle[1]->len < pool->most_idle &&
        disconnect(holder))
        g_array_append_val(pool->idle[endpoint_is_v4(&holder->peer)], holder->fd);
    else
        close(holder->fd);
    holder->fd = -1;
}
