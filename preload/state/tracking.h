/* Keeps this process's descriptors, timers and epoll registrations in step with a socket. */
#pragma once

#include "preload/state/sock.h"

/* Hook: how `sock->watches` follow. Set and run under the process lock. */
struct watcher {
    void (*detach)(struct sock *sock); /* before its companion or phase changes */
    void (*attach)(struct sock *sock); /* and after */
    void (*drop)(struct sock *sock);   /* it is closed, or is the kernel's alone from now on */
};

void tracking_set_watcher(const struct watcher *hooks);

/* Makes `fd` its first descriptor. */
bool sock_attach(struct sock *sock, int fd);

/* Arranges this process for the socket's phase, which another may have changed. */
enum phase sock_catch_up(struct sock *sock);

/* Replaces the companion. `fd` may be -1. */
bool sock_set_companion(struct sock *sock, int fd);
