#include "daemon/crypto/identity.h"

#include "daemon/base/handle.h"
#include "daemon/crypto/host_key.h"

bool identity_load(struct identity *identity, GError **error)
{
    if (identity_is_loaded(identity))
        return true;
    identity->primitives = primitives_open(error);
    if (!identity->primitives || !host_key_load(identity->directory, &identity->host_key, error))
        return false;
    identity->trust = trust_new(identity->directory, identity->host_key.public_key);
    return true;
}

static void refill(uv_idle_t *idle)
{
    if (!primitives_refill())
        uv_idle_stop(idle);
}

void identity_refill_later(struct identity *identity)
{
    if (!identity->loop || !primitives_want_refill())
        return;
    if (!identity->refill) {
        identity->refill = g_new(uv_idle_t, 1);
        uv_idle_init(identity->loop, identity->refill);
        identity->refill->data = identity->refill;
    }
    uv_idle_start(identity->refill, refill);
}

void identity_clear(struct identity *identity)
{
    if (identity->refill)
        uv_close((uv_handle_t *)identity->refill, handle_free_data);
    if (identity_is_loaded(identity)) {
        identity->primitives->dh_free(identity->host_key.secret);
        trust_free(identity->trust);
    }
    primitives_close();
    *identity = (struct identity){.directory = identity->directory};
}
