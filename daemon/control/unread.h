/*
 * The kernel counts a descriptor against its sender until it is read, and stops a user from sending
 * more than RLIMIT_NOFILE. So a caller that leaves ours unread must go on paying for them.
 */
#pragma once

#include "daemon/control/user.h"

#include <stddef.h>

/* What the kernel has allocated for the messages sent on `fd` that nobody has read. */
size_t unread_size(int fd);

/* Refunds `charge` to the user once that is nothing. Keeps a copy of `fd` meanwhile. */
void unread_refund_later(struct user *user, int fd, unsigned charge);

/* Refunds everything now. */
void unread_forgive_all(struct users *users);
