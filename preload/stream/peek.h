/* Looking at payload without taking it: MSG_PEEK, FIONREAD and readiness. */
#pragma once

#include "preload/base/span.h"
#include "preload/state/sock.h"

/*
 * Under the receiver's lock. Copies up to `size` octets to `out`, which may be NULL, and returns
 * as recv does. With fewer than `target`, it is -EAGAIN for as long as more can come.
 */
ssize_t peek_payload(struct sock *sock, int fd, struct span *out, size_t size, size_t target);

/* As FIONREAD. */
int peek_count(struct sock *sock, int fd);

/* The kernel says that the socket is readable: would it, without our headers? */
bool peek_readable(struct sock *sock, int fd);

/*
 * Whether peek_readable can be skipped, as it costs an event loop a tenth of its speed. That is so
 * for a non-blocking socket whose peer has kept sending payload, and never framing alone. If it
 * starts to, the program gets one EAGAIN.
 */
bool peek_is_trusted(const struct sock *sock);
