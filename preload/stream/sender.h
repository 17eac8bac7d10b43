/* Our place in the stream that we send. */
#pragma once

#include "ipc/control.h"
#include "preload/state/sock.h"

/* From where the daemon left the stream. */
void sender_start(struct sock *sock, int fd, const struct stream_start *start);

/* Takes LOCK_SENDER, which the next three need, and deals with a holder that died. */
void sender_lock(struct sock *sock, int fd);

/* A head has gone, or is in unsent.h's care. `framer` follows it. */
void sender_opened(struct sock *sock, struct framer framer, enum switch_message message);

/* Payload of the open frame has gone. */
void sender_sent(struct sock *sock, size_t size);

/* Leaves writes to the kernel, once the last head has gone. */
void sender_release_if_bare(struct sock *sock);

/* Sends what is left of a frame's head, if it can. True if nothing is left. */
bool stream_flush(struct sock *sock, int fd);

/* Likewise, and waits a while for room. Before a close that may not be the last. */
void stream_drain(struct sock *sock, int fd);

/* Before shutdown(SHUT_WR) and the last close. It sends End too, if the peer wants that. */
void stream_finish_sending(struct sock *sock, int fd);
