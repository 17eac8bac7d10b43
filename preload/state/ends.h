/* A socket's identity and addresses, which the kernel may not know yet. */
#pragma once

#include "preload/state/sock.h"

void ends_set_local(struct sock *sock, struct endpoint local);
void ends_set_peer(struct sock *sock, struct endpoint peer);
void ends_set_scope(struct sock *sock, uint32_t scope_id);

/* Notes which of the kernel's sockets it is. */
void ends_identify(struct sock *sock, int fd);
