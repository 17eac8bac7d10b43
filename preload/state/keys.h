/*
 * The keys of one encrypted connection. Each process that holds the socket has its own copy, which
 * is never in shared memory or in a core dump.
 */
#pragma once

#include "preload/state/key.h"
#include "proto/reason.h"

enum key_use {
    KEY_SEND,
    KEY_RECEIVE,
    KEY_STORE, /* seals what waits in the shared store. The peer knows nothing of it */
    KEY_USES
};

struct keys {
    struct key of[KEY_USES];
};

/* As they go to another process. Whoever has had a copy wipes it. */
struct exported_keys {
    uint8_t octets[KEY_USES][CIPHER_KEY_SIZE];
    uint32_t rekeys[KEY_USES];
};

/*
 * Makes this process ready to encrypt: REASON_NONE or REASON_NO_CIPHER. A chroot or a sandbox may
 * prevent that later, so call it before asking for encryption, and not under the process lock.
 */
enum reason keys_prepare(void);

/* NULL without memory or a cipher. */
struct keys *keys_create(const struct exported_keys *from);

/* False if they have been wiped. */
bool keys_export(const struct keys *keys, struct exported_keys *out);

/* At the last close. Calls that are still under way then fail. */
void keys_wipe(struct keys *keys);

/* Either may be given NULL. */
void keys_destroy(struct keys *keys);
