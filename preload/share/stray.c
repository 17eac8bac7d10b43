#include "preload/share/stray.h"

#include "preload/base/lock.h"
#include "preload/base/sys.h"
#include "preload/state/descriptor.h"
#include "preload/state/move.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>

#define ARENA_LINK "/memfd:" SHARED_NAME " (deleted)"

static bool is_slot_of(const struct shared_socket *slot, uint64_t cookie)
{
    return slot->ends.cookie == cookie && slot->status.phase == PHASE_UPGRADED && !slot->moved;
}

bool stray_duplicate(int fd)
{
    uint64_t cookie = socket_cookie(fd);
    bool found = false;

    for (int other = table_next(0); other >= 0 && !found; other = table_next(other + 1)) {
        struct sock *sock = sock_hold(other);

        if (!sock)
            continue;
        found = sock->shared->ends.cookie == cookie && descriptor_duplicated(other, fd) >= 0;
        sock_release(sock);
    }
    return found;
}

/* Keys are in the holder's own memory, so an encrypted connection cannot be followed this way. */
static struct sock *find_in_arena(int file, uint64_t cookie)
{
    struct arena *arena;
    struct sock *sock = NULL;

    process_lock();
    const struct shared_socket *slots = arena_adopt(file, -1, 0, &arena);
    size_t count = slots ? arena_slot_count(arena->kind) : 0;

    for (size_t i = 0; i < count && !sock; i++)
        if (is_slot_of(&slots[i], cookie) && !slots[i].encrypted)
            sock = sock_adopt(file, -1, i);
    if (slots)
        arena_give(arena, NULL);
    process_unlock();
    return sock;
}

static struct sock *find_in_file(int directory, const char *name, uint64_t cookie)
{
    char link[sizeof ARENA_LINK + 1] = "";

    kernel(readlinkat, directory, name, link, sizeof link - 1);
    if (strcmp(link, ARENA_LINK) != 0)
        return NULL;

    int file = (int)kernel(openat, directory, name, O_RDWR | O_CLOEXEC);
    struct sock *sock = find_in_arena(file, cookie);
    kernel(close, file);
    if (!sock)
        return NULL;

    /* From here on the holder will not give the slot to another socket; but it just may have. */
    sock_export(sock);
    sock_expect_holder(sock);
    if (is_slot_of(sock->shared, cookie))
        return sock;
    sock_release(sock);
    return NULL;
}

struct sock *stray_find(int fd, pid_t holder)
{
    uint64_t cookie = socket_cookie(fd);
    char path[sizeof "/proc/2147483647/fd"];
    _Alignas(struct dirent64) char batch[1024];
    struct sock *found = NULL;

    /* It leads to memory that we trust, and a setuid program cannot trust its parent. */
    if (holder <= 0 || getauxval(AT_SECURE))
        return NULL;
    snprintf(path, sizeof path, "/proc/%d/fd", holder);

    int directory = (int)kernel(openat, AT_FDCWD, path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    for (long size; !found && (size = kernel(getdents64, directory, batch, sizeof batch)) > 0;) {
        for (const char *at = batch; !found && at < batch + size;) {
            const struct dirent64 *entry = (const struct dirent64 *)at;

            found = find_in_file(directory, entry->d_name, cookie);
            at += entry->d_reclen;
        }
    }
    kernel(close, directory);
    return found;
}

pid_t pidfd_process(int pidfd)
{
    static const char field[] = "\nPid:";
    char text[512];

    snprintf(text, sizeof text, "/proc/self/fdinfo/%d", pidfd);

    int file = (int)kernel(openat, AT_FDCWD, text, O_RDONLY | O_CLOEXEC);
    long size = kernel(read, file, text, sizeof text - 1);
    kernel(close, file);
    text[size > 0 ? size : 0] = '\0';

    const char *value = strstr(text, field);
    return value ? (pid_t)strtol(value + strlen(field), NULL, 10) : 0;
}
