#include "preload/share/manifest.h"

#include "preload/base/process.h"
#include "preload/base/scan.h"
#include "preload/base/sys.h"
#include "preload/descriptor.h"
#include "preload/store.h"

#include <string.h>
#include <sys/mman.h>

struct manifest manifest_begin(int floor)
{
    static _Atomic unsigned serial;

    return (struct manifest){.fd = -1, .floor = floor, .serial = ++serial};
}

static int inheritable_copy(struct manifest *manifest, int fd)
{
    int copy = (int)kernel(fcntl, fd, F_DUPFD, manifest->floor);

    if (copy < 0 && fd >= 0)
        copy = (int)kernel(fcntl, fd, F_DUPFD, 3);
    if (copy < 0 && fd >= 0)
        manifest->error = copy;
    return copy < 0 ? -1 : copy;
}

static struct passed_file pass(struct manifest *manifest, const struct object *object)
{
    int copy = inheritable_copy(manifest, private_fd(object));

    return (struct passed_file){file_inode(copy), copy};
}

int passed_fd(struct passed_file file)
{
    return file.fd >= 0 && file_inode((int)file.fd) == file.inode ? (int)file.fd : -1;
}

static size_t entry_offset(size_t index)
{
    return sizeof(struct manifest_file) + index * sizeof(struct manifest_entry);
}

static void write_at(struct manifest *manifest, const void *data, size_t size, size_t offset)
{
    long result = store_may_reach(offset + size)
                      ? kernel(pwrite64, manifest->fd, data, size, offset)
                      : -EFBIG;

    if (result != (long)size)
        manifest->error = result < 0 ? (int)result : -ENOSPC;
}

static void create_file(struct manifest *manifest)
{
    int fd = (int)kernel(memfd_create, "inspace-manifest", MFD_CLOEXEC | MFD_ALLOW_SEALING);

    manifest->error = fd < 0 ? fd : 0;
    manifest->fd = inheritable_copy(manifest, fd);
    kernel(close, fd);
}

static void add_entry(struct manifest *manifest, struct sock *sock)
{
    if (manifest->fd < 0)
        create_file(manifest);

    /* Blank at first, so that a failure leaves no descriptor unrecorded. */
    struct manifest_entry entry = {
        sock->shared->cookie, arena_slot(sock->arena, sock->shared), {0, -1}, {0, -1}, {0, -1}};
    if (!manifest->error)
        write_at(manifest, &entry, sizeof entry, entry_offset(manifest->count));
    if (manifest->error)
        return;

    if (manifest->last_arena != sock->arena)
        manifest->last_arena_file = pass(manifest, &sock->arena->file);
    manifest->last_arena = sock->arena;
    entry.arena = manifest->last_arena_file;
    entry.companion = pass(manifest, &sock->companion);
    entry.request = pass(manifest, &sock->request);
    write_at(manifest, &entry, sizeof entry, entry_offset(manifest->count++));
    sock->shared->exported = true;
    sock->manifest_serial = manifest->serial;
    manifest->has_connections |= sock_phase(sock) != PHASE_LISTENING;
}

static struct sock *intercepted_at(int fd)
{
    return table_intercepts(fd) ? (struct sock *)table_get(fd) : NULL;
}

/* The child of vfork has been moving descriptors without telling the table. */
static struct sock *identify(int fd)
{
    uint64_t cookie = socket_cookie(fd);
    struct sock *sock = intercepted_at(fd);

    if (cookie == 0)
        return NULL;
    if (sock && (sock->shared->cookie == cookie || sock->shared->cookie == 0))
        return sock;
    for (int other = table_next(0); other >= 0; other = table_next(other + 1))
        if ((sock = intercepted_at(other)) && sock->shared->cookie == cookie)
            return sock;
    return NULL;
}

void manifest_add(struct manifest *manifest, int fd)
{
    process_lock();
    struct sock *sock = manifest->error ? NULL : identify(fd);

    if (sock && !sock_keep_plain(sock) && sock->manifest_serial != manifest->serial) {
        if (sock->shared->cookie == 0)
            sock->shared->cookie = socket_cookie(fd);
        add_entry(manifest, sock);
    }
    process_unlock();
}

static void add_if_inheritable(void *manifest, int fd)
{
    if (kernel(fcntl, fd, F_GETFD) == 0)
        manifest_add(manifest, fd);
}

void manifest_add_inheritable(struct manifest *manifest)
{
    if (process_is_borrowed()) {
        scan_descriptors(add_if_inheritable, manifest);
        return;
    }
    for (int fd = table_next(0); fd >= 0; fd = table_next(fd + 1))
        if (table_intercepts(fd))
            add_if_inheritable(manifest, fd);
}

int manifest_seal(struct manifest *manifest, const char *program)
{
    if (manifest->error)
        return manifest->error;
    write_at(manifest, &(uint64_t){SHARED_MAGIC}, sizeof(uint64_t), 0);
    if (program)
        write_at(manifest, program, strnlen(program, PATH_MAX - 1),
                 offsetof(struct manifest_file, program));
    return manifest->error ? manifest->error
                           : (int)kernel(fcntl, manifest->fd, F_ADD_SEALS, MANIFEST_SEALS);
}

void manifest_each(const struct manifest *manifest, void (*visit)(void *context, int fd),
                   void *context)
{
    struct manifest_entry entry;
    int64_t last_arena = -1;

    for (size_t i = 0; i < manifest->count; i++) {
        if (kernel(pread64, manifest->fd, &entry, sizeof entry, entry_offset(i)) != sizeof entry)
            break;

        const int64_t fds[] = {entry.arena.fd == last_arena ? -1 : entry.arena.fd,
                               entry.companion.fd, entry.request.fd};
        for (size_t j = 0; j < sizeof fds / sizeof *fds; j++)
            if (fds[j] >= 0)
                visit(context, (int)fds[j]);
        last_arena = entry.arena.fd;
    }
    if (manifest->fd >= 0)
        visit(context, manifest->fd);
}

static void close_one(void *unused, int fd)
{
    (void)unused;
    kernel(close, fd);
}

void manifest_discard(void *manifest)
{
    manifest_each(manifest, close_one, NULL);
}
