#include "daemon/client/fast_open.h"

#include "proto/client/opening.h"

#include <glib.h>

enum {
    SLOTS = 1021,
};

struct slot {
    struct endpoint server;
    uint8_t size;
    uint8_t cookie[FAST_OPEN_COOKIE_MAX];
};

struct fast_open_cache {
    struct slot slots[SLOTS];
};

struct fast_open_cache *fast_open_cache_new(void)
{
    return g_new0(struct fast_open_cache, 1);
}

void fast_open_cache_free(struct fast_open_cache *cache)
{
    g_free(cache);
}

static struct slot *slot_of(struct fast_open_cache *cache, const struct endpoint *server)
{
    return &cache->slots[endpoint_hash(server) % SLOTS];
}

struct bytes fast_open_recall(struct fast_open_cache *cache, const struct endpoint *server)
{
    const struct slot *slot = slot_of(cache, server);

    return (struct bytes){slot->cookie, endpoint_equal(&slot->server, server) ? slot->size : 0};
}

void fast_open_remember(struct fast_open_cache *cache, const struct endpoint *server,
                        struct bytes cookie)
{
    struct slot *slot = slot_of(cache, server);

    slot->server = *server;
    slot->size = (uint8_t)cookie.size;
    bytes_put(slot->cookie, cookie);
}
