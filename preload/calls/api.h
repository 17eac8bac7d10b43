/* What inspace.h offers: socket options at SOL_INSPACE. */
#pragma once

#include "preload/state/sock.h"

int api_set(struct sock *sock, int fd, int name, const void *value, socklen_t size);
int api_get(struct sock *sock, int fd, int name, void *value, socklen_t *size);
