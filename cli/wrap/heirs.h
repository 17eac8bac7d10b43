/* The processes that a command leaves running, and that may yet want its private daemon. */
#pragma once

#include <stdbool.h>
#include <sys/resource.h>

struct heirs {
    const char *socket_path;
    rlim_t mark;
};

struct heirs heirs_of(const char *socket_path);

/* From now on this process is one, as is everything that it starts. */
void heirs_mark_self(const struct heirs *heirs);

bool heirs_remain(const struct heirs *heirs);
