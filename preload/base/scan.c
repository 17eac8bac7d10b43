#include "preload/base/scan.h"

#include "preload/base/real.h"

#include <dirent.h>
#include <fcntl.h>
#include <poll.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

#define DIRECTORY "/proc/self/fd/"

enum {
    PROBE_BATCH = 64,
    PROBE_MAX = 1 << 16,
};

static bool list_descriptors(void (*visit)(void *context, int fd), void *context)
{
    int directory = (int)kernel(openat, AT_FDCWD, DIRECTORY, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    _Alignas(struct dirent64) char batch[512];
    long size;

    if (directory < 0)
        return false;
    while ((size = kernel(getdents64, directory, batch, sizeof batch)) > 0) {
        for (const char *at = batch; at < batch + size;) {
            const struct dirent64 *entry = (const struct dirent64 *)at;
            int fd = (int)strtol(entry->d_name, NULL, 10);

            if (entry->d_name[0] != '.' && fd != directory)
                visit(context, fd);
            at += entry->d_reclen;
        }
    }
    kernel(close, directory);
    return true;
}

/* In a chroot there may be no /proc. */
static void probe_descriptors(void (*visit)(void *context, int fd), void *context)
{
    struct rlimit limit = {0};

    kernel(prlimit64, 0, RLIMIT_NOFILE, NULL, &limit);
    for (int next = 0; next < PROBE_MAX && (rlim_t)next < limit.rlim_cur;) {
        struct pollfd batch[PROBE_BATCH];
        nfds_t count = 0;

        while (count < PROBE_BATCH && (rlim_t)next < limit.rlim_cur)
            batch[count++] = (struct pollfd){.fd = next++};
        while (kernel(ppoll, batch, count, &(struct timespec){0}) == -EINTR)
            continue;
        for (nfds_t i = 0; i < count; i++)
            if (!(batch[i].revents & POLLNVAL))
                visit(context, batch[i].fd);
    }
}

void scan_descriptors(void (*visit)(void *context, int fd), void *context)
{
    if (!list_descriptors(visit, context))
        probe_descriptors(visit, context);
}

char *descriptor_path(char *out, int fd)
{
    char *end = stpcpy(out, DIRECTORY) + 1;

    for (int rest = fd; rest >= 10; rest /= 10)
        end++;
    *end = '\0';
    for (char *digit = end; digit > out + strlen(DIRECTORY); fd /= 10)
        *--digit = (char)('0' + fd % 10);
    return end;
}
