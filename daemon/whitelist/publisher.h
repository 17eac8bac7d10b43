/* The daemon's end of ipc/hints.h. */
#pragma once

#include "ipc/hints.h"

struct publisher {
    struct hints *hints; /* NULL if there is no file: programs then ask the daemon every time */
    char *path;
};

/* Replaces, and retires, any file that an earlier daemon left. */
void publisher_open(struct publisher *publisher, const char *socket_path);
void publisher_close(struct publisher *publisher);

/* `lifetime` is in seconds, or UINT64_MAX. HINT_NONE withdraws the hint. */
void publisher_set(struct publisher *publisher, const struct endpoint *server, enum hint hint,
                   uint64_t lifetime);
