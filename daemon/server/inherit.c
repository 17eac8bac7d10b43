#include "daemon/server/inherit.h"

#include "daemon/net/sockopt.h"

#include <glib.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdint.h>
#include <string.h>
#include <unistd.h>

enum {
    VALUE_MAX = 16, /* a struct timeval, or the name of a congestion control */
    SEND_BUFFER_LOCK = 1,
    RECEIVE_BUFFER_LOCK = 2,
};

/* The repair sets SO_REUSEADDR and the MSS, and the library SO_LINGER. */
static const struct name {
    int level;
    int name;
} inherited[] = {
    {IPPROTO_IP, IP_FREEBIND},
    {IPPROTO_IP, IP_MINTTL},
    {IPPROTO_IP, IP_MTU_DISCOVER},
    {IPPROTO_IP, IP_PKTINFO},
    {IPPROTO_IP, IP_RECVERR},
    {IPPROTO_IP, IP_RECVTOS},
    {IPPROTO_IP, IP_RECVTTL},
    {IPPROTO_IP, IP_TOS},
    {IPPROTO_IP, IP_TTL},
    {IPPROTO_IPV6, IPV6_AUTOFLOWLABEL},
    {IPPROTO_IPV6, IPV6_MINHOPCOUNT},
    {IPPROTO_IPV6, IPV6_MTU_DISCOVER},
    {IPPROTO_IPV6, IPV6_RECVERR},
    {IPPROTO_IPV6, IPV6_RECVHOPLIMIT},
    {IPPROTO_IPV6, IPV6_RECVPKTINFO},
    {IPPROTO_IPV6, IPV6_RECVTCLASS},
    {IPPROTO_IPV6, IPV6_TCLASS},
    {IPPROTO_IPV6, IPV6_UNICAST_HOPS},
    {IPPROTO_IPV6, IPV6_V6ONLY},
    {IPPROTO_TCP, TCP_CONGESTION},
    {IPPROTO_TCP, TCP_CORK},
    {IPPROTO_TCP, TCP_INQ},
    {IPPROTO_TCP, TCP_KEEPCNT},
    {IPPROTO_TCP, TCP_KEEPIDLE},
    {IPPROTO_TCP, TCP_KEEPINTVL},
    {IPPROTO_TCP, TCP_LINGER2},
    {IPPROTO_TCP, TCP_NODELAY},
    {IPPROTO_TCP, TCP_NOTSENT_LOWAT},
    {IPPROTO_TCP, TCP_SYNCNT},
    {IPPROTO_TCP, TCP_THIN_LINEAR_TIMEOUTS},
    {IPPROTO_TCP, TCP_TX_DELAY},
    {IPPROTO_TCP, TCP_USER_TIMEOUT},
    {IPPROTO_TCP, TCP_WINDOW_CLAMP},
    {SOL_SOCKET, SO_BINDTOIFINDEX},
    {SOL_SOCKET, SO_BROADCAST},
    {SOL_SOCKET, SO_BUSY_POLL},
    {SOL_SOCKET, SO_DONTROUTE},
    {SOL_SOCKET, SO_KEEPALIVE},
    {SOL_SOCKET, SO_MARK},
    {SOL_SOCKET, SO_MAX_PACING_RATE},
    {SOL_SOCKET, SO_OOBINLINE},
    {SOL_SOCKET, SO_PEEK_OFF},
    {SOL_SOCKET, SO_RCVLOWAT},
    {SOL_SOCKET, SO_RCVTIMEO},
    {SOL_SOCKET, SO_REUSEPORT},
    {SOL_SOCKET, SO_SNDTIMEO},
    {SOL_SOCKET, SO_TIMESTAMP},
    {SOL_SOCKET, SO_TIMESTAMPNS},
    {SOL_SOCKET, SO_ZEROCOPY},
};

struct setting {
    struct name name;
    socklen_t size;
    uint8_t value[VALUE_MAX];
};

struct inheritance {
    int send_buffer; /* as the program gave them, or 0 to leave them to auto-tuning */
    int receive_buffer;
    size_t count;
    struct setting settings[];
};

static bool read_setting(int fd, struct name name, struct setting *out)
{
    *out = (struct setting){.name = name, .size = VALUE_MAX};
    return getsockopt(fd, name.level, name.name, out->value, &out->size) == 0;
}

static size_t read_differences(int listener, int fresh, struct setting *out)
{
    size_t count = 0;
    struct setting usual;

    for (size_t i = 0; i < G_N_ELEMENTS(inherited); i++)
        if (read_setting(listener, inherited[i], &out[count]) &&
            read_setting(fresh, inherited[i], &usual) &&
            memcmp(out[count].value, usual.value, VALUE_MAX) != 0)
            count++;
    return count;
}

struct inheritance *inheritance_read(int listener, int family)
{
    struct setting settings[G_N_ELEMENTS(inherited)];
    int fresh = socket(family, SOCK_STREAM | SOCK_CLOEXEC, 0);

    if (fresh < 0)
        return NULL;

    size_t count = read_differences(listener, fresh, settings);
    struct inheritance *inheritance = g_malloc0(sizeof *inheritance + count * sizeof *settings);
    int locks = sockopt_get(listener, SOL_SOCKET, SO_BUF_LOCK);

    close(fresh);
    inheritance->count = count;
    memcpy(inheritance->settings, settings, count * sizeof *settings);

    /* The kernel doubles what it is given. */
    if (locks & SEND_BUFFER_LOCK)
        inheritance->send_buffer = sockopt_get(listener, SOL_SOCKET, SO_SNDBUF) / 2;
    if (locks & RECEIVE_BUFFER_LOCK)
        inheritance->receive_buffer = sockopt_get(listener, SOL_SOCKET, SO_RCVBUF) / 2;
    return inheritance;
}

bool inheritance_has(const struct inheritance *inheritance, int level, int name)
{
    for (size_t i = 0; i < inheritance->count; i++)
        if (inheritance->settings[i].name.level == level &&
            inheritance->settings[i].name.name == name)
            return true;
    return false;
}

static bool set_buffer(int fd, int forced, int limited, int size)
{
    return size == 0 || sockopt_set(fd, SOL_SOCKET, forced, size) ||
           sockopt_set(fd, SOL_SOCKET, limited, size);
}

bool inheritance_apply(const struct inheritance *inheritance, int child)
{
    for (size_t i = 0; i < inheritance->count; i++) {
        const struct setting *setting = &inheritance->settings[i];

        if (setsockopt(child, setting->name.level, setting->name.name, setting->value,
                       setting->size) != 0)
            return false;

        /* That has set the priority too, which the kernel's children do not inherit. */
        if (setting->name.level == IPPROTO_IP && setting->name.name == IP_TOS)
            sockopt_set(child, SOL_SOCKET, SO_PRIORITY, 0);
    }
    return set_buffer(child, SO_SNDBUFFORCE, SO_SNDBUF, inheritance->send_buffer) &&
           set_buffer(child, SO_RCVBUFFORCE, SO_RCVBUF, inheritance->receive_buffer);
}
