#include "daemon/whitelist/publisher.h"

#include "daemon/base/log.h"

#include <errno.h>
#include <fcntl.h>
#include <glib.h>
#include <grp.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

/* The file stays whole, as programs that still map it would die if it shrank. */
static void retire_predecessor(const char *path)
{
    const uint32_t retired = 1;
    int fd = open(path, O_RDWR | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    uint64_t magic;

    if (fd < 0)
        return;
    if (pread(fd, &magic, sizeof magic, 0) == sizeof magic && magic == HINTS_MAGIC &&
        pwrite(fd, &retired, sizeof retired, offsetof(struct hints, retired)) < 0)
        daemon_log("cannot retire %s: %s", path, g_strerror(errno));
    close(fd);
    unlink(path);
}

/* With those who may use the daemon. Anyone else who can reach it does without hints. */
static void share(int fd)
{
    const struct group *group = getgrnam("inspace");

    if (group && (group->gr_gid == getegid() || fchown(fd, (uid_t)-1, group->gr_gid) == 0))
        fchmod(fd, 0640);
}

/* The space is claimed now, as a full /run would otherwise kill whoever touched a page. */
static struct hints *map_new(int fd)
{
    errno = posix_fallocate(fd, 0, sizeof(struct hints));
    if (errno)
        return NULL;

    struct hints *hints = mmap(NULL, sizeof *hints, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);

    if (hints == MAP_FAILED)
        return NULL;
    hints->magic = HINTS_MAGIC;
    hints->seed = (uint64_t)g_random_int() << 32 | g_random_int();
    share(fd);
    return hints;
}

void publisher_open(struct publisher *publisher, const char *socket_path)
{
    char *path = g_strconcat(socket_path, HINTS_SUFFIX, NULL);
    g_autofree char *draft = g_strconcat(path, ".new", NULL);

    retire_predecessor(path);
    unlink(draft);

    int fd = open(draft, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);

    *publisher = (struct publisher){.hints = fd < 0 ? NULL : map_new(fd), .path = path};
    if (!publisher->hints || rename(draft, path) != 0) {
        daemon_log("cannot publish %s: %s. Programs will ask about each connect", path,
                   g_strerror(errno));
        unlink(draft);
    }
    if (fd >= 0)
        close(fd);
}

void publisher_close(struct publisher *publisher)
{
    if (publisher->hints) {
        publisher->hints->retired = 1;
        munmap(publisher->hints, sizeof *publisher->hints);
        unlink(publisher->path);
    }
    g_free(publisher->path);
    *publisher = (struct publisher){0};
}

void publisher_set(struct publisher *publisher, const struct endpoint *server, enum hint hint,
                   uint64_t lifetime)
{
    struct timespec now;

    if (!publisher->hints)
        return;
    clock_gettime(CLOCK_BOOTTIME, &now);
    hints_set(publisher->hints, server, hint,
              lifetime == UINT64_MAX ? lifetime : (uint64_t)now.tv_sec + lifetime);
}
