/*
 * Records leaving the kernel's receive queue. While one has unread payload, its trailer stays in
 * the kernel, so readiness is still the kernel's own. Under the receiver's lock.
 */
#pragma once

#include "preload/stream/lookahead.h"
#include "preload/stream/receiving.h"

/* As read_available, but 1 after a fault. */
ssize_t opener_read(struct receiving *call);

/* As receiver_skim. With 1 and no fault, there is a front record. */
ssize_t opener_skim(struct sock *sock, int fd);

/* The front record, less the payload that has been read. */
struct record_frame opener_front(const struct sock *sock);

/* For the records after it. */
struct lookahead opener_look_past_front(struct sock *sock, int fd);

/* Whether it ends with the latest urgent octet, at which a read stops. */
bool opener_front_has_mark(struct sock *sock, int fd);

/* Passes its urgent octet, which is all that is left of it. Returns as opener_skim does. */
ssize_t opener_pass_mark(struct sock *sock, int fd);

/* Whether the program has just taken the urgent octet at its mark, and no other has come. */
bool opener_is_past_mark(const struct sock *sock, int fd);

/* The urgent octet of this record has been read out of band. */
void opener_note_urgent_taken(struct sock *sock, uint64_t number, bool at_mark);

/* Follows a read or a peek that brought nothing, with its result. */
ssize_t opener_conclude(struct sock *sock, int fd, ssize_t result);
