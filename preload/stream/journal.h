/*
 * A process can be killed between a write and its bookkeeping. So each write is noted beforehand,
 * and a survivor asks the kernel how much of it went. All under the sender's lock.
 */
#pragma once

#include "preload/state/sock.h"

/* `head_size` octets are about to be written, and then payload. `opened` follows that head. */
void journal_begin(struct sock *sock, int fd, size_t head_size, struct framer opened,
                   enum switch_message message);

/* Once the sender's state allows for the result of that write. */
void journal_end(struct sock *sock, ssize_t sent);

/* How much went of the open write, whose writer died. -1 if our place in the stream is lost. */
ssize_t journal_recover(struct sock *sock, int fd);
