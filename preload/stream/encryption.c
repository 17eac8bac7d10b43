#include "preload/stream/encryption.h"

#include "preload/base/real.h"
#include "preload/state/config.h"
#include "preload/stream/held.h"
#include "preload/stream/holders.h"
#include "preload/stream/room.h"

#include <string.h>

SHARED_OWNER(encrypted);
ENCRYPTION_OWNER(session);

bool encryption_start(struct sock *sock, const struct encryption_reply *reply)
{
    struct shared_encryption *encryption = (struct shared_encryption *)sock_encryption(sock);
    struct shared_session *session = writable_session(sock);
    struct exported_keys keys = {0};

    *encryption = (struct shared_encryption){0};
    session->peer = reply->peer;
    session->verifies_end = settings.verify_end;
    memcpy(session->id, reply->keys.session_id, sizeof session->id);
    *writable_encrypted(sock) = true;
    room_start(sock);

    key_copy(keys.octets[KEY_SEND], reply->keys.send);
    key_copy(keys.octets[KEY_RECEIVE], reply->keys.receive);
    if (keys_prepare() == REASON_NONE &&
        kernel(getrandom, keys.octets[KEY_STORE], CIPHER_KEY_SIZE, 0) == CIPHER_KEY_SIZE)
        sock->keys = keys_create(&keys);
    explicit_bzero(&keys, sizeof keys);

    /* Now, so that a first write needs no more system calls than any other. */
    uint8_t unused[CIPHER_NONCE_SIZE];
    return sock->keys && key_next_nonce(&sock->keys->of[KEY_SEND], unused);
}

bool encryption_export(struct sock *sock, struct exported_keys *out)
{
    if (!sock->keys)
        return false;
    held_export(sock);
    holders_expect(sock);
    return keys_export(sock->keys, out);
}

void encryption_import(struct sock *sock, struct exported_keys *keys)
{
    holders_arrive(sock);
    if (!sock->keys && keys_prepare() == REASON_NONE)
        sock->keys = keys_create(keys);
    explicit_bzero(keys, sizeof *keys);
}
