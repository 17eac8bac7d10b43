#include "cli/forward/bridge.h"

#include "cli/forward/loop.h"

#include <errno.h>
#include <fcntl.h>
#include <glib.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

/* Where the data that arrives on one socket has got to. */
enum flow {
    FLOW_STARVED, /* waits for input */
    FLOW_STALLED, /* waits for room in the other socket */
    FLOW_ENDED,
    FLOW_BROKEN,
};

struct side {
    struct watch watch;
    enum flow flow;
    bool failed; /* a write took its error, so the end of its input is not a clean one */
};

struct bridge {
    struct side sides[2];
};

static void reset_on_close(int fd, bool reset)
{
    setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = reset},
               sizeof(struct linger));
}

void close_with_reset(int fd)
{
    if (fd < 0)
        return;
    reset_on_close(fd, true);
    close(fd);
}

/* A shutdown would abort a connect, so an end waits like data does. */
static enum flow pass_end(const struct side *from, const struct side *to)
{
    if (from->failed)
        return FLOW_BROKEN;
    if (send(to->watch.fd, "", 0, MSG_NOSIGNAL) < 0)
        return errno == EAGAIN ? FLOW_STALLED : FLOW_BROKEN;
    return shutdown(to->watch.fd, SHUT_WR) == 0 ? FLOW_ENDED : FLOW_BROKEN;
}

/* Data leaves the first socket only once the second has taken it, so a bridge needs no buffer. */
static enum flow pass(const struct side *from, struct side *to)
{
    static char buffer[1 << 16];
    ssize_t size = recv(from->watch.fd, buffer, sizeof buffer, MSG_PEEK);

    if (size < 0)
        return errno == EAGAIN ? FLOW_STARVED : FLOW_BROKEN;
    if (size == 0)
        return pass_end(from, to);

    bool urgent = sockatmark(from->watch.fd) == 1;
    ssize_t sent = send(to->watch.fd, buffer, urgent ? 1 : (size_t)size,
                        MSG_NOSIGNAL | (urgent ? MSG_OOB : 0));

    if (sent < 0 && errno == EAGAIN)
        return FLOW_STALLED;
    if (sent < 0) {
        /* What it sent before it failed is still to be passed on. */
        to->failed = true;
        return to->flow == FLOW_ENDED ? FLOW_BROKEN : FLOW_ENDED;
    }
    if (recv(from->watch.fd, buffer, (size_t)sent, MSG_TRUNC) != sent)
        return FLOW_BROKEN;
    return FLOW_STARVED;
}

static void close_bridge(struct bridge *bridge, bool cleanly)
{
    for (size_t i = 0; i < 2; i++) {
        reset_on_close(bridge->sides[i].watch.fd, !cleanly);
        watch_close(&bridge->sides[i].watch);
    }
    g_free(bridge);
}

static void pump(void *owner)
{
    struct bridge *bridge = owner;
    struct side *sides = bridge->sides;
    bool sound = true;

    for (size_t i = 0; i < 2 && sound; i++) {
        if (sides[i].flow != FLOW_ENDED)
            sides[i].flow = pass(&sides[i], &sides[!i]);
        sound = sides[i].flow != FLOW_BROKEN;
    }
    for (size_t i = 0; i < 2 && sound; i++)
        sound = watch_for(&sides[i].watch, (sides[i].flow == FLOW_STARVED ? EPOLLIN : 0) |
                                               (sides[!i].flow == FLOW_STALLED ? EPOLLOUT : 0));
    if (!sound || (sides[0].flow == FLOW_ENDED && sides[1].flow == FLOW_ENDED))
        close_bridge(bridge, sound);
}

void bridge_open(int a, int b)
{
    struct bridge *bridge = g_new0(struct bridge, 1);
    const int on = 1;

    for (size_t i = 0; i < 2; i++) {
        int fd = i == 0 ? a : b;

        bridge->sides[i].watch = (struct watch){.fd = fd, .ready = pump, .owner = bridge};
        fcntl(fd, F_SETFL, O_NONBLOCK);
        reset_on_close(fd, true); /* so that our death does not look like an end */
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        setsockopt(fd, SOL_SOCKET, SO_OOBINLINE, &on, sizeof on);
        setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &on, sizeof on);
    }
    pump(bridge);
}
