/*
 * Octets leaving the kernel's receive queue. Each one goes through here exactly once. Payload is
 * never held, so what the kernel says of the queue stays true of the payload too, apart from
 * headers at its front. All under the receiver's lock.
 */
#pragma once

#include "preload/base/span.h"
#include "preload/sock.h"

enum {
    INTAKE_STEP = 256,             /* the most overhead that is read at a time, by itself */
    INTAKE_OVERHEAD_MAX = 8 << 20, /* in one call, so that a peer cannot keep us in it */
};

static inline struct deframer *intake_deframer(const struct sock *sock)
{
    return &sock->shared->receiver.deframer;
}

/* One read that does not wait, by whatever call a sandbox allows. */
ssize_t read_now(const struct sock *sock, int fd, struct iovec into, int flags);

/* Acts on the options in `octets` and moves their payload to `out`. Returns the size of that. */
size_t intake_absorb(struct sock *sock, struct bytes octets, struct span *out);

/* Counts payload that was taken directly. */
void intake_skip(struct sock *sock, size_t size);

/* Follows each read, with its result: acts on a fault, a ModeSwitch or the end of the stream. */
ssize_t intake_conclude(struct sock *sock, int fd, ssize_t result);

/*
 * Consumes headers and options until payload is next, and then returns 1. Otherwise 0 at the end
 * of the stream, -ENOBUFS if the program has to take options first, or -errno. After a fault it is
 * 1, and the kernel has the error.
 */
ssize_t intake_skim(struct sock *sock, int fd);

/* The kernel reports an error once. If that was to a call that cannot pass it on, keep it. */
void intake_keep_error(struct sock *sock, ssize_t result);
