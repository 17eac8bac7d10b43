/*
 * RLIMIT_NOFILE. A program that fits its soft limit on plain TCP should fit it here, so what we
 * need on top comes out of the room below the hard one.
 */
#pragma once

#include <stdbool.h>
#include <sys/resource.h>

/* False if there is no such room. Otherwise it has to be restored, and soon. */
bool limit_lift(struct rlimit *saved);
void limit_restore(const struct rlimit *saved);

/* Moves a descriptor past the soft limit, if the program is running short. It may be -errno. */
int limit_spare(int fd);
