#include "daemon/crypto/identity.h"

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

void identity_clear(struct identity *identity)
{
    if (identity_is_loaded(identity)) {
        identity->primitives->dh_free(identity->host_key.secret);
        trust_free(identity->trust);
    }
    primitives_close();
    *identity = (struct identity){.directory = identity->directory};
}
