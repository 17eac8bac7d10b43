/* The life of an Upgraded Connection, from the hand-off to its end. */
#pragma once

#include "preload/sock.h"

struct reply;

/* Enters PHASE_UPGRADED. `event` is connect or accept, for the log. */
void stream_start(struct sock *sock, int fd, const char *event, const struct reply *reply);

/* The peer's prefix and then suffix options from the handshake, without padding. */
bool stream_peer_options(const struct sock *sock, size_t offset, void *out, size_t size);

/* Take one direction's lock, and deal with a holder that died. */
void receiver_lock(struct sock *sock, int fd);
void sender_lock(struct sock *sock, int fd);

/* §2.4: resets the connection, so that the program gets ECONNRESET. */
void stream_reset(struct sock *sock, int fd, enum framing_fault fault);

/* Reads are the kernel's from now on: gives it back the program's own socket options. */
void stream_release_receiver(struct sock *sock, int fd);

/* Sends what is left of a frame's head, if it can. True if nothing is left. */
bool stream_flush(struct sock *sock, int fd);

/* Before shutdown(SHUT_WR); before close; and before connect(AF_UNSPEC). */
void stream_finish_sending(struct sock *sock, int fd);
void stream_closing(struct sock *sock, int fd);
void stream_abandon(struct sock *sock, int fd);
