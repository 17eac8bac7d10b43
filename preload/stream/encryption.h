/* An encrypted connection's keys, as they enter this process or leave it. */
#pragma once

#include "ipc/encryption.h"
#include "preload/state/keys.h"
#include "preload/state/sock.h"

/* From the daemon. The socket is encrypted from now on; if this fails, it can only be reset. */
bool encryption_start(struct sock *sock, const struct encryption_reply *reply);

/*
 * For a socket that is going to another process other than by fork, after sock_export. The process
 * lock may be held. False if this process has no keys for it. Wipe `out` once it has gone.
 */
bool encryption_export(struct sock *sock, struct exported_keys *out);

/*
 * For one that has come, after sock_adopt. It wipes `keys`. It loads the cipher, so no lock may be
 * held. After a failure, or if this is never called, the socket's reads and writes give ENOKEY.
 */
void encryption_import(struct sock *sock, struct exported_keys *keys);
