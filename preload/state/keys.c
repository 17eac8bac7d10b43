#include "preload/state/keys.h"

#include "preload/base/lock.h"
#include "preload/base/memory.h"

static struct pool pool = {.item_size = sizeof(struct keys), .secret = true};

enum reason keys_prepare(void)
{
    return cipher_load() ? REASON_NONE : REASON_NO_CIPHER;
}

struct keys *keys_create(const struct exported_keys *from)
{
    if (!cipher_is_loaded())
        return NULL;

    process_lock();
    struct keys *keys = pool_take(&pool);
    if (keys)
        *keys = (struct keys){0};
    for (int use = 0; keys && use < KEY_USES; use++)
        key_set(&keys->of[use], from->octets[use], from->rekeys[use]);
    process_unlock();
    return keys;
}

bool keys_export(const struct keys *keys, struct exported_keys *out)
{
    process_lock();
    bool whole = !keys->of[KEY_SEND].wiped;
    for (int use = 0; use < KEY_USES; use++) {
        key_copy(out->octets[use], keys->of[use].octets);
        out->rekeys[use] = keys->of[use].rekeys;
    }
    process_unlock();
    return whole;
}

void keys_wipe(struct keys *keys)
{
    if (!keys)
        return;
    process_lock();
    for (int use = 0; use < KEY_USES; use++)
        key_wipe(&keys->of[use]);
    process_unlock();
}

void keys_destroy(struct keys *keys)
{
    if (!keys)
        return;
    process_lock();
    keys_wipe(keys);
    pool_give(&pool, keys);
    process_unlock();
}
