/*
 * Octets leaving the kernel's receive queue. Each one goes through here exactly once. Payload is
 * never held, so what the kernel says of the queue stays true of the payload too, apart from
 * headers at its front. All under the receiver's lock.
 */
#pragma once

#include "ipc/control.h"
#include "preload/base/span.h"
#include "preload/state/sock.h"

enum {
    RECEIVER_STEP = 256,             /* the most overhead that is read at a time, by itself */
    RECEIVER_OVERHEAD_MAX = 8 << 20, /* in one call, so that a peer cannot keep us in it */
};

static inline const struct deframer *receiver_deframer(const struct sock *sock)
{
    return &sock->shared->receiver.deframer;
}

/* Acts on the options in `octets` and moves their payload to `out`. Returns the size of that. */
size_t receiver_absorb(struct sock *sock, struct bytes octets, struct span *out);

/* Counts payload that was taken directly. */
void receiver_skip(struct sock *sock, size_t size);

/* For what has come in a record, and so not through the deframer. */
void receiver_count_payload(struct sock *sock, size_t size);
void receiver_take_option(struct sock *sock, const struct deframed *item);

/* Whether options are queued for the program. They are not while nobody is left to take them. */
bool receiver_keeps_options(const struct sock *sock);
void receiver_drop_options(struct sock *sock, bool drops);

/* Follows each read, with its result: acts on a fault, a ModeSwitch or the end of the stream. */
ssize_t receiver_conclude(struct sock *sock, int fd, ssize_t result);

/*
 * Consumes headers and options until payload is next, and then returns 1. Otherwise 0 at the end
 * of the stream, -ENOBUFS if the program has to take options first, or -errno. After a fault it is
 * 1, and the kernel has the error.
 */
ssize_t receiver_skim(struct sock *sock, int fd);

/* The next receiver_conclude acts on it. */
void receiver_fail(struct sock *sock, enum framing_fault fault);

/* Nobody knows where the next header is, so nobody may read on. */
void receiver_lose_place(struct sock *sock);

/* The peer may send framing with no payload, so a readable socket needs a closer look. */
void receiver_distrust(struct sock *sock);
void receiver_set_peek_offset(struct sock *sock, uint32_t offset);

/* Looking may raise the kernel's SO_RCVLOWAT, and taking octets must undo that. */
void receiver_raise_low_water(struct sock *sock, int fd, size_t size);
void receiver_reset_low_water(struct sock *sock, int fd);

/* The caller has set the kernel's SO_RCVLOWAT itself. */
void receiver_forget_low_water(struct sock *sock);

/* From where the daemon left the stream. */
void receiver_start(struct sock *sock, int fd, const struct stream_start *start);

/* Reads are the kernel's from now on: gives it back the program's own socket options. */
void receiver_release(struct sock *sock, int fd);
