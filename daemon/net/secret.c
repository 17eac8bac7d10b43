#include "daemon/net/secret.h"

#include <errno.h>
#include <glib.h>
#include <sys/random.h>

enum {
    KEY_SIZE = 32,
    ISN_TICKS_PER_MICROSECOND = 16, /* close to Linux's clock, which ticks every 64 ns */
};

static const GHmac *keyed_hmac(void)
{
    static GHmac *keyed;
    uint8_t key[KEY_SIZE];

    if (keyed)
        return keyed;
    while (getrandom(key, sizeof key, 0) != sizeof key)
        if (errno != EINTR)
            g_error("getrandom: %s", g_strerror(errno));
    keyed = g_hmac_new(G_CHECKSUM_SHA256, key, sizeof key);
    return keyed;
}

void secret_mac(const struct bytes *parts, size_t count, uint8_t out[SECRET_MAC_SIZE])
{
    GHmac *hmac = g_hmac_copy(keyed_hmac());
    gsize size = SECRET_MAC_SIZE;

    for (size_t i = 0; i < count; i++)
        g_hmac_update(hmac, parts[i].data, (gssize)parts[i].size);
    g_hmac_get_digest(hmac, out, &size);
    g_hmac_unref(hmac);
}

struct clocks secret_clocks(const struct endpoint *local, const struct endpoint *peer)
{
    static const uint8_t purpose[] = "clocks";
    const struct bytes parts[] = {
        {purpose, sizeof purpose},
        {(const uint8_t *)local, sizeof *local},
        {(const uint8_t *)peer, sizeof *peer},
    };
    uint8_t mac[SECRET_MAC_SIZE];

    secret_mac(parts, G_N_ELEMENTS(parts), mac);
    return (struct clocks){
        .isn = load32(mac) + (uint32_t)(g_get_monotonic_time() * ISN_TICKS_PER_MICROSECOND),
        .timestamp_offset = load32(mac + 4),
    };
}
