#include "daemon/server/held.h"

#include "daemon/server/dormant.h"
#include "daemon/server/timer.h"

enum {
    TICK_MS = 10,
    HELD_MAX = 256,
    HELD_SIZE_MAX = 4096,

    /* Each is short, so that its client is most likely still waiting. */
    ECHO_HELD_MS = 500,
    SYN_HELD_MS = 1000,
    WAKE_AFTER_MS = 50, /* by when an Ordinary SYN would have done it */
};

struct held_segment {
    uint64_t cookie;
    unsigned backlog;
    uint64_t since;
    struct segment segment;
    struct arrival arrival;
    uint8_t storage[];
};

/* Returns whether it is still to be held. */
static bool look_at(struct held_segments *held, const struct held_segment *one)
{
    struct listener *listener = g_hash_table_lookup(held->listeners->by_cookie, &one->cookie);
    uint64_t age = uv_now(held->loop) - one->since;

    if (!listener || age > (one->segment.flags & SEGMENT_SYN ? SYN_HELD_MS : ECHO_HELD_MS))
        return false;
    if (listener_is_dormant(listener) && age >= WAKE_AFTER_MS)
        dormant_wake(listener, &one->segment.destination, one->arrival.device);
    if (!listener->serving || listener->waiting + queue_length(&listener->queue) > one->backlog)
        return true;
    held->releasing = true;
    held->release.segment(held->release.context, &one->segment, &one->arrival);
    held->releasing = false;
    return false;
}

static void tick(uv_timer_t *timer)
{
    struct held_segments *held = timer->data;

    for (unsigned left = held->all.length; left > 0; left--) {
        struct held_segment *one = g_queue_pop_head(&held->all);

        if (look_at(held, one))
            g_queue_push_tail(&held->all, one);
        else
            g_free(one);
    }
    if (held->all.length == 0)
        held_clear(held);
}

void held_add(struct held_segments *held, const struct incoming *incoming,
              const struct segment *segment, const struct arrival *arrival)
{
    size_t size = segment->options.size + segment->data.size;
    bool fits = !held->releasing && held->all.length < HELD_MAX && size <= HELD_SIZE_MAX;
    struct held_segment *one = fits ? g_try_malloc(sizeof *one + size) : NULL;

    if (!one)
        return;
    *one = (struct held_segment){incoming->found.cookie, incoming->found.backlog,
                                 uv_now(held->loop), *segment, *arrival};
    one->segment.options.data = one->storage;
    one->segment.data.data = one->storage + segment->options.size;
    bytes_put(bytes_put(one->storage, segment->options), segment->data);
    g_queue_push_tail(&held->all, one);
    if (!held->timer)
        held->timer = timer_new(held->loop, tick, held, TICK_MS);
}

void held_clear(struct held_segments *held)
{
    g_queue_clear_full(&held->all, g_free);
    g_clear_pointer(&held->timer, timer_free);
}
