#include "daemon/server/dormant.h"

#include "daemon/base/handle.h"
#include "daemon/net/sockopt.h"
#include "proto/gate.h"

#include <errno.h>
#include <unistd.h>

enum {
    TICK_MS = 100,
    TICKS_PER_CHECK = 10,
    HELD_MAX = 64,
    HELD_SIZE_MAX = 4096,
    HELD_MS = 1000, /* after which the client has sent it again, or has given up */
};

struct held {
    uint64_t cookie;
    uint64_t since;
    struct segment syn;
    struct arrival arrival;
    uint8_t storage[];
};

/* The FIN is for TCP_DEFER_ACCEPT, and the reset leaves nothing for a program to write to. */
static void knock(const struct held *held)
{
    const struct endpoint *listener = &held->syn.destination;
    const struct linger not_at_all = {.l_onoff = 1};
    int family = endpoint_is_v4(listener) ? AF_INET : AF_INET6;
    union socket_address address;
    socklen_t size = endpoint_to_sockaddr(listener, family, &address);
    int fd = socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    if (fd < 0)
        return;
    if (family == AF_INET6)
        address.v6.sin6_scope_id = (uint32_t)held->arrival.device;
    sockopt_set(fd, SOL_SOCKET, SO_MARK, GATE_KNOCK_MARK);
    setsockopt(fd, SOL_SOCKET, SO_LINGER, &not_at_all, sizeof not_at_all);
    if (connect(fd, &address.any, size) == 0 || errno == EINPROGRESS)
        shutdown(fd, SHUT_WR);
    close(fd);
}

static struct listener *listener_of(const struct dormancy *dormancy, const struct held *held)
{
    return g_hash_table_lookup(dormancy->listeners->by_cookie, &held->cookie);
}

/* Once only: a program without the library may have it now, and would never have it served. */
static void wake(gpointer data, gpointer context)
{
    struct listener *listener = listener_of(context, data);
    struct found_socket found;

    if (!listener || !listener_is_dormant(listener) || listener->knocked)
        return;
    listener->knocked = true;
    if (listener_look_up(listener, &found) && found.queued == 0) /* or an Ordinary SYN has */
        knock(data);
}

static gboolean has_gone(gpointer cookie, gpointer listener, gpointer any_left)
{
    (void)cookie;
    if (!listener_is_dormant(listener))
        return false;
    if (!listener_look_up(listener, &(struct found_socket){0}))
        return true;
    *(bool *)any_left = true;
    return false;
}

static void tick(uv_timer_t *timer)
{
    struct dormancy *dormancy = timer->data;
    const struct held *oldest;
    bool any_left = false;

    g_queue_foreach(&dormancy->held, wake, dormancy);
    while ((oldest = g_queue_peek_head(&dormancy->held)) &&
           uv_now(timer->loop) - oldest->since > HELD_MS)
        g_free(g_queue_pop_head(&dormancy->held));
    if (dormancy->ticks++ % TICKS_PER_CHECK != 0)
        return;
    g_hash_table_foreach_remove(dormancy->listeners->by_cookie, has_gone, &any_left);
    if (!any_left)
        dormancy_clear(dormancy);
}

void dormancy_watch(struct dormancy *dormancy, uv_loop_t *loop)
{
    dormancy->ticks = 0;
    if (dormancy->timer)
        return;
    dormancy->timer = g_new(uv_timer_t, 1);
    uv_timer_init(loop, dormancy->timer);
    dormancy->timer->data = dormancy;
    uv_timer_start(dormancy->timer, tick, TICK_MS, TICK_MS);
}

void dormancy_hold(struct dormancy *dormancy, const struct listener *listener,
                   const struct segment *syn, const struct arrival *arrival)
{
    size_t size = syn->options.size + syn->data.size;

    if (!listener->activated || dormancy->held.length == HELD_MAX || size > HELD_SIZE_MAX)
        return;

    struct held *held = g_malloc(sizeof *held + size);
    *held = (struct held){listener->cookie, uv_now(dormancy->timer->loop), *syn, *arrival};
    held->syn.options.data = held->storage;
    held->syn.data.data = held->storage + syn->options.size;
    bytes_put(bytes_put(held->storage, syn->options), syn->data);
    g_queue_push_tail(&dormancy->held, held);
}

void dormancy_release(struct dormancy *dormancy, const struct raw_handler *handler)
{
    for (unsigned left = dormancy->held.length; left > 0; left--) {
        struct held *held = g_queue_pop_head(&dormancy->held);
        const struct listener *listener = listener_of(dormancy, held);

        if (listener && !listener->serving) {
            g_queue_push_tail(&dormancy->held, held);
            continue;
        }
        handler->segment(handler->context, &held->syn, &held->arrival);
        g_free(held);
    }
}

void dormancy_clear(struct dormancy *dormancy)
{
    g_queue_clear_full(&dormancy->held, g_free);
    if (dormancy->timer) {
        dormancy->timer->data = dormancy->timer;
        uv_close((uv_handle_t *)g_steal_pointer(&dormancy->timer), handle_free_data);
    }
}
