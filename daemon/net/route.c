#include "daemon/net/route.h"

#include "daemon/net/sockopt.h"
#include "proto/bytes.h"

#include <errno.h>
#include <glib.h>
#include <string.h>
#include <unistd.h>

enum {
    CACHE_SIZE = 251,
    CACHE_LIFE_US = G_USEC_PER_SEC,
    ANY_PORT = 9, /* connect needs one, but sends nothing */
};

struct route_key {
    uint8_t local[16];
    uint8_t peer[16];
    uint32_t mark;
    int device;
    uint32_t tos;
};

static struct cached_route {
    struct route_key key;
    int mtu;
    gint64 expiry;
} cache[CACHE_SIZE];

static bool aim(int fd, int family, struct endpoint local, struct endpoint peer,
                const struct routing *routing)
{
    union socket_address address;

    local.port = 0;
    peer.port = ANY_PORT;
    if ((routing->mark && !sockopt_set(fd, SOL_SOCKET, SO_MARK, (int)routing->mark)) ||
        (routing->device && !sockopt_set(fd, SOL_SOCKET, SO_BINDTOIFINDEX, routing->device)))
        return false;
    if (routing->tos && family == AF_INET)
        sockopt_set(fd, IPPROTO_IP, IP_TOS, routing->tos);
    sockopt_set(fd, IPPROTO_IP, IP_FREEBIND, 1);
    return bind(fd, &address.any, endpoint_to_sockaddr(&local, family, &address)) == 0 &&
           connect(fd, &address.any, endpoint_to_sockaddr(&peer, family, &address)) == 0;
}

static int ask_kernel(const struct endpoint *local, const struct endpoint *peer,
                      const struct routing *routing)
{
    int family = endpoint_is_v4(peer) ? AF_INET : AF_INET6;
    int fd = socket(family, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    int mtu;

    if (fd < 0)
        return -errno;
    if (!aim(fd, family, *local, *peer, routing))
        mtu = -errno;
    else if (family == AF_INET)
        mtu = sockopt_get(fd, IPPROTO_IP, IP_MTU);
    else
        mtu = sockopt_get(fd, IPPROTO_IPV6, IPV6_MTU);
    close(fd);
    return mtu;
}

int route_mtu(const struct endpoint *local, const struct endpoint *peer,
              const struct routing *routing)
{
    struct route_key key = {.mark = routing->mark, .device = routing->device, .tos = routing->tos};
    uint32_t hash = load32(peer->address + ENDPOINT_V4_OFFSET) ^ routing->mark;
    struct cached_route *cached = &cache[hash % CACHE_SIZE];
    gint64 now = g_get_monotonic_time();

    memcpy(key.local, local->address, sizeof key.local);
    memcpy(key.peer, peer->address, sizeof key.peer);
    if (now < cached->expiry && memcmp(&key, &cached->key, sizeof key) == 0)
        return cached->mtu;

    int mtu = ask_kernel(local, peer, routing);
    if (mtu > 0)
        *cached = (struct cached_route){key, mtu, now + CACHE_LIFE_US};
    return mtu;
}

void route_forget(void)
{
    memset(cache, 0, sizeof cache);
}
