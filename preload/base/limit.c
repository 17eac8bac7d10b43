#include "preload/base/limit.h"

#include "preload/base/real.h"

#include <fcntl.h>
#include <stddef.h>

bool limit_lift(struct rlimit *saved)
{
    *saved = (struct rlimit){0};
    kernel(prlimit64, 0, RLIMIT_NOFILE, NULL, saved);

    struct rlimit lifted = {saved->rlim_max, saved->rlim_max};
    return saved->rlim_cur < saved->rlim_max && kernel(prlimit64, 0, RLIMIT_NOFILE, &lifted) == 0;
}

void limit_restore(const struct rlimit *saved)
{
    kernel(prlimit64, 0, RLIMIT_NOFILE, saved);
}

int limit_spare(int fd)
{
    struct rlimit limit = {0};

    kernel(prlimit64, 0, RLIMIT_NOFILE, NULL, &limit);
    if (fd < 0 || (rlim_t)fd < limit.rlim_cur / 8 || !limit_lift(&limit))
        return fd;

    int moved = (int)kernel(fcntl, fd, F_DUPFD_CLOEXEC, limit.rlim_cur);
    limit_restore(&limit);
    if (moved < 0)
        return fd;
    kernel(close, fd);
    return moved;
}
