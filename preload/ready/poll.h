/* poll and select, where the kernel's answer for some descriptor may not be the program's. */
#pragma once

#include <poll.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/select.h>

bool poll_needs_us(const struct pollfd *entries, nfds_t count);
int poll_ours(struct pollfd *entries, nfds_t count, int64_t deadline, const sigset_t *mask);

enum {
    SELECT_SETS = 3, /* for reading, writing and exceptions; any may be NULL */
};

bool select_needs_us(int count, fd_set *const sets[SELECT_SETS]);
int select_ours(int count, fd_set *const sets[SELECT_SETS], int64_t deadline, const sigset_t *mask);
