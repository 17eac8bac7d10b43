/* The life of an Upgraded Connection, from the hand-off to its end. */
#pragma once

#include "ipc/control.h"
#include "preload/state/sock.h"

/*
 * Enters PHASE_UPGRADED. `event` is connect or accept, for the log. The keys that follow the
 * options of a REPLY_ENCRYPTED are taken, and wiped.
 */
void stream_start(struct sock *sock, int fd, const char *event, const struct control_reply *reply,
                  const uint8_t *options);

/* Before this process's last close, any other close, and connect(AF_UNSPEC). */
void stream_closing(struct sock *sock, int fd);
void stream_closing_duplicate(struct sock *sock, int fd);
void stream_abandon(struct sock *sock, int fd);
