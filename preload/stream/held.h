/*
 * The ciphertext of the one record that has begun to leave the kernel and is not yet read. Each
 * process has its own copy. Once the socket is shared, changes go through the store as well.
 */
#pragma once

#include "preload/state/held_record.h"
#include "preload/state/sock.h"

/* Under the receiver's lock. Brings `sock->held` up to date. False if no copy is to be had. */
bool held_load(struct sock *sock);

/* After that. */
static inline struct bytes held_octets(const struct sock *sock)
{
    return sock->held ? (struct bytes){sock->held->octets, sock_encryption(sock)->held.size}
                      : (struct bytes){0};
}

/* Under the receiver's lock. False if there is no memory. */
bool held_set(struct sock *sock, struct bytes octets);

/* For a process that will get no copy by fork. After sock_export. */
void held_export(struct sock *sock);
