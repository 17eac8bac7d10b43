#include "daemon/server/dormant.h"

#include "daemon/net/sockopt.h"
#include "daemon/server/timer.h"
#include "proto/gate.h"

#include <errno.h>
#include <unistd.h>

enum {
    CHECK_MS = 500,
};

/* The FIN is for TCP_DEFER_ACCEPT, and the reset leaves nothing for a program to write to. */
static void knock(const struct endpoint *listener, int device)
{
    const struct linger not_at_all = {.l_onoff = 1};
    int family = endpoint_is_v4(listener) ? AF_INET : AF_INET6;
    union socket_address address;
    socklen_t size = endpoint_to_sockaddr(listener, family, &address);
    int fd = socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    if (fd < 0)
        return;
    if (family == AF_INET6)
        address.v6.sin6_scope_id = (uint32_t)device;
    sockopt_set(fd, SOL_SOCKET, SO_MARK, GATE_KNOCK_MARK);
    setsockopt(fd, SOL_SOCKET, SO_LINGER, &not_at_all, sizeof not_at_all);
    if (connect(fd, &address.any, size) == 0 || errno == EINPROGRESS)
        shutdown(fd, SHUT_WR);
    close(fd);
}

/* Once only: a program without the library may have it now, and would never have it served. */
void dormant_wake(struct listener *listener, const struct endpoint *dialled, int device)
{
    struct found_socket found;

    if (listener->knocked)
        return;
    listener->knocked = true;
    if (listener_look_up(listener, &found) && found.queued == 0)
        knock(dialled, device);
}

static void check(uv_timer_t *timer)
{
    struct dormancy *dormancy = timer->data;

    if (!listeners_prune_dormant(dormancy->listeners))
        dormancy_clear(dormancy);
}

void dormancy_watch(struct dormancy *dormancy)
{
    if (!dormancy->timer)
        dormancy->timer = timer_new(dormancy->loop, check, dormancy, CHECK_MS);
}

void dormancy_clear(struct dormancy *dormancy)
{
    g_clear_pointer(&dormancy->timer, timer_free);
}
