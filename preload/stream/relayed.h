/*
 * A connection is *relayed* while inspace-relay carries it for a program without the library.
 * Others may still hold it, and they all take turns as they would on one socket.
 *
 * So the relay only copies payload to the program, as an *offer*, and leaves it in the socket.
 * Whoever reads next first has the relay take back what is unread, and discards the rest. Whoever
 * writes first waits until the relay has sent what the program wrote before.
 */
#pragma once

#include "preload/state/sock.h"

/* Under the receiver's lock. 0, or -EBUSY if an offer is unread and can no longer be taken back. */
int relays_recall(struct sock *sock, int fd);

/* 0, or -EAGAIN if the socket is too full for that. */
int relays_flush(struct sock *sock, int fd);

/* Likewise, however long it takes. */
void relays_drain(struct sock *sock, int fd);

/* The relay's side. Begins one, or returns NULL if the arena has too many. */
struct shared_relay *relayed_begin(struct sock *sock);

/* Waits until somebody asks, and returns what to pass to relayed_answer. */
uint32_t relayed_await_question(struct shared_relay *relay);
void relayed_answer(struct shared_relay *relay, uint32_t question);

/* Under the receiver's lock. */
void relayed_end(struct sock *sock, struct shared_relay *relay);
