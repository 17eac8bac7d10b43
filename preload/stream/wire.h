/*
 * The one seam between a framed stream and the kernel. Every octet is written, read, peeked at,
 * counted or discarded here. They are those of frames, or on an encrypted connection those of the
 * records that hold them. Readiness is not here: that stays the kernel's own.
 *
 * Writes are made under the sender's lock and reads under the receiver's. Nothing waits unless it
 * says so, and each uses whatever call a sandbox allows. Failure is -errno.
 */
#pragma once

#include "preload/base/span.h"
#include "preload/state/sock.h"

struct wire {
    struct sock *sock;
    int fd;
};

static inline struct wire wire_of(struct sock *sock, int fd)
{
    return (struct wire){sock, fd};
}

/* The other end of sendfile or splice. */
struct wire_file {
    int fd;
    bool is_pipe;
    off_t *offset;  /* for sendfile */
    unsigned flags; /* for splice */
};

/* A whole frame; or, with no head, more payload of the open one. */
struct wire_output {
    struct bytes head;
    struct span payload;
    const struct wire_file *file; /* in place of `payload`, or NULL */
    size_t size;                  /* of the payload. It is lowered to what the kernel was offered */
    size_t call_size;             /* all the payload that the program's call has left */
    int flags; /* the program's; gains MSG_NOSIGNAL if the kernel raises SIGPIPE itself */
    struct iovec control;
};

/* Returns how much of the head and then the payload went. */
ssize_t wire_write(struct wire wire, struct wire_output *output);

/* For octets that were kept back (unsent.h). */
ssize_t wire_write_unsent(struct wire wire, struct bytes octets);

/* For sealed records. */
ssize_t wire_write_records(struct wire wire, struct bytes octets, int flags, struct iovec control);

/* All that the kernel was ever given, modulo 2^32. False if it will not say. */
bool wire_written(struct wire wire, uint32_t *out);

/* As recv. `flags` may have MSG_PEEK, or MSG_TRUNC to discard. */
ssize_t wire_read(struct wire wire, struct iovec into, int flags);

/* As recvmsg. With `may_sleep` it waits, until a signal is put off (base/signals.h). */
ssize_t wire_read_scattered(struct wire wire, struct msghdr *message, bool may_sleep);

ssize_t wire_read_to_pipe(struct wire wire, const struct wire_file *pipe, size_t size);

/* As recvmsg with MSG_OOB, for an urgent octet that is further on. */
ssize_t wire_read_urgent(struct wire wire, struct msghdr *message, int flags);

/* Continues a peek that has filled `into` up to `offset`. Returns the octets added. */
size_t wire_peek_from(struct wire wire, struct iovec into, size_t offset);

/* With no lock held: sleeps until an octet comes, or the end. A cancellation point. */
int wire_await(struct wire wire);

/* The octets that have ever arrived, or 0 if that cannot be told. */
uint64_t wire_received(struct wire wire);

/* As FIONREAD and SIOCATMARK. */
int wire_unread(struct wire wire);
bool wire_at_mark(struct wire wire);
