/* A repeating timer that exists only while it is needed. */
#pragma once

#include "daemon/base/handle.h"

static inline uv_timer_t *timer_new(uv_loop_t *loop, uv_timer_cb tick, void *data, uint64_t ms)
{
    uv_timer_t *timer = g_new(uv_timer_t, 1);

    uv_timer_init(loop, timer);
    timer->data = data;
    uv_timer_start(timer, tick, ms, ms);
    return timer;
}

static inline void timer_free(uv_timer_t *timer)
{
    timer->data = timer;
    uv_close((uv_handle_t *)timer, handle_free_data);
}
