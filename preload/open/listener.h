/*
 * A listener that the daemon serves. Its companion is the queue of Upgraded Connections; Ordinary
 * ones wait in the kernel as ever.
 */
#pragma once

#include "preload/state/sock.h"

#include <inspace.h>

/* As listen. May return PASS. */
int listener_listen(struct sock *sock, int fd, int backlog);

/* For one that came through exec with its state; and for one that came with none. */
void listener_inherit(struct sock *sock);
void listener_adopt(struct sock *sock, int fd, bool at_once);

/* Has the daemon serve it, or look again at its socket options. */
void listener_register(struct sock *sock, int fd, bool new_settings);

/* Gives SYN-Us back to the kernel, until some process accepts through the library. */
void listener_pause(struct sock *sock, int fd, enum reason reason);

/* This process polls for its connections, so it is the one to find a restarted daemon. */
void listener_attend(struct sock *sock);

/* Likewise, for accept. */
void listener_attend_directly(struct sock *sock);

/* The higher of the socket's level and this process's. */
enum inspace_encrypt listener_level(const struct sock *sock);

/* Returns when to call it again, or NEVER. */
int64_t listener_retry(struct sock *sock, int fd);

/* Acts on what the queue gave instead of a connection: its end (0), or a nudge. */
void listener_heard(struct sock *sock, int fd, int result);

bool listener_is_served(const struct sock *sock);

/* Whether it is legacy for a reason that no daemon will change. */
bool listener_stays_legacy(const struct sock *sock);
