/*
 * A connection is *lent* while a relay carries it for a program without the library, the
 * *borrower*. Others may still hold it, and they all take turns as they would on one socket.
 *
 * So the relay only copies payload to the borrower, as an *offer*, and leaves it in the socket.
 * Whoever reads next first has the relay take back what is unread, and discards the rest. Whoever
 * writes first waits until the relay has sent what the borrower wrote before.
 */
#pragma once

#include "preload/sock.h"

static inline bool sock_is_lent(const struct sock *sock)
{
    return sock->shared->loans != 0;
}

/* Under the receiver's lock. 0, or -EBUSY if an offer is unread and can no longer be taken back. */
int loans_recall(struct sock *sock, int fd);

/* 0, or -EAGAIN if the socket is too full for that. */
int loans_flush(struct sock *sock, int fd);

/* Likewise, however long it takes. */
void loans_drain(struct sock *sock, int fd);

/* The relay's side. Begins one, or returns NULL if the arena has too many. */
struct shared_loan *loan_begin(struct sock *sock);

/* Waits until somebody asks, and returns what to pass to loan_answer. */
uint32_t loan_await_question(struct shared_loan *loan);
void loan_answer(struct shared_loan *loan, uint32_t question);

/* Under the receiver's lock. */
void loan_end(struct sock *sock, struct shared_loan *loan);
