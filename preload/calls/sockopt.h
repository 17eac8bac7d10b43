/* The kernel's socket options and ioctls, where we use them or answer for them. May PASS. */
#pragma once

#include "preload/state/sock.h"

int sockopt_set(struct sock *sock, int fd, int level, int name, const void *value, socklen_t size);
int sockopt_get(struct sock *sock, int fd, int level, int name, void *value, socklen_t *size);
int sockopt_ioctl(struct sock *sock, int fd, unsigned long request, int *value);

/* After F_SETFL. Returns 0. */
int sockopt_note_flags(struct sock *sock, int fd, long flags);
