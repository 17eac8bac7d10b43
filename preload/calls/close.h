/* close, and the calls that close a descriptor on their way. */
#pragma once

#include "preload/state/sock.h"

/* These do the work of close, close_range, and dup2 or dup3. They may return PASS. */
int descriptor_close(int fd);
int descriptor_close_range(unsigned first, unsigned last, int flags);
int descriptor_replace(int from, int to, int flags);

/* After libc has put another file on descriptors 0 to 2 from within. */
void standard_descriptors_replaced(void);

/* Before its last descriptor here is closed. */
void sock_closing(struct sock *sock, int fd);
