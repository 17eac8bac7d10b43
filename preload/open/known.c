#include "preload/open/known.h"

#include "preload/base/lock.h"
#include "preload/base/process.h"
#include "preload/base/real.h"
#include "preload/open/daemon.h"
#include "preload/state/config.h"

#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>

static const struct hints *_Atomic hints;

static bool is_current(const struct hints *table)
{
    return table && table->magic == HINTS_MAGIC && !table->retired;
}

/* A newer file goes over the old one, which other threads may be reading. */
static void map_hints(void)
{
    char path[sizeof settings.socket + sizeof HINTS_SUFFIX];
    struct stat status;

    memcpy(stpcpy(path, settings.socket), HINTS_SUFFIX, sizeof HINTS_SUFFIX);
    int fd = (int)kernel(openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0)
        return;
    if (kernel(fstat, fd, &status) == 0 && status.st_size == sizeof *hints &&
        daemon_is_trusted(status.st_uid)) {
        long address = kernel(mmap, hints, sizeof(struct hints), PROT_READ,
                              MAP_SHARED | (hints ? MAP_FIXED : 0), fd, 0);

        if (address > 0)
            hints = (const struct hints *)address; // NOLINT(performance-no-int-to-ptr)
    }
    kernel(close, fd);
}

enum hint known_server(const struct endpoint *server)
{
    struct timespec now;

    if (!is_current(hints) && !process_is_sandboxed()) {
        process_lock();
        map_hints();
        process_unlock();
    }
    if (!is_current(hints))
        return HINT_NONE;
    clock_gettime(CLOCK_BOOTTIME, &now);
    return hints_find(hints, server, (uint64_t)now.tv_sec);
}
