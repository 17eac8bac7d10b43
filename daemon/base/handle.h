/* libuv's handles, whose memory must last until the loop has closed them. */
#pragma once

#include <glib.h>
#include <uv.h>

/* A uv_close callback for a handle whose `data` is the block that holds it. */
static inline void handle_free_data(uv_handle_t *handle)
{
    g_free(handle->data);
}
