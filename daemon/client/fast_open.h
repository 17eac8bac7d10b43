/* The Fast Open cookies that servers have given (RFC 7413 §4.1.3). A new one may evict any other.
 */
#pragma once

#include "proto/bytes.h"
#include "proto/endpoint.h"

struct fast_open_cache *fast_open_cache_new(void);
void fast_open_cache_free(struct fast_open_cache *cache);

/* Empty if there is none. It lasts until the next fast_open_remember. */
struct bytes fast_open_recall(struct fast_open_cache *cache, const struct endpoint *server);

/* `cookie` has at most FAST_OPEN_COOKIE_MAX octets. */
void fast_open_remember(struct fast_open_cache *cache, const struct endpoint *server,
                        struct bytes cookie);
