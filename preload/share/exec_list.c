#include "preload/share/exec_list.h"

#include "preload/base/lock.h"
#include "preload/base/process.h"
#include "preload/base/scan.h"
#include "preload/base/sys.h"
#include "preload/state/descriptor.h"
#include "preload/state/ends.h"

#include <string.h>
#include <sys/mman.h>

struct exec_list exec_list_begin(int floor)
{
    static _Atomic unsigned serial;

    return (struct exec_list){.fd = -1, .floor = floor, .serial = ++serial};
}

static int inheritable_copy(struct exec_list *list, int fd)
{
    int copy = (int)kernel(fcntl, fd, F_DUPFD, list->floor);

    if (copy < 0 && fd >= 0)
        copy = (int)kernel(fcntl, fd, F_DUPFD, 3);
    if (copy < 0 && fd >= 0)
        list->error = copy;
    return copy < 0 ? -1 : copy;
}

static struct passed_file pass(struct exec_list *list, const struct object *object)
{
    int copy = inheritable_copy(list, private_fd(object));

    return (struct passed_file){file_inode(copy), copy};
}

int passed_fd(struct passed_file file)
{
    return file.fd >= 0 && file_inode((int)file.fd) == file.inode ? (int)file.fd : -1;
}

static size_t entry_offset(size_t index)
{
    return sizeof(struct exec_list_file) + index * sizeof(struct exec_list_entry);
}

static void write_at(struct exec_list *list, const void *data, size_t size, size_t offset)
{
    long result =
        file_may_reach(offset + size) ? kernel(pwrite64, list->fd, data, size, offset) : -EFBIG;

    if (result != (long)size)
        list->error = result < 0 ? (int)result : -ENOSPC;
}

static void create_file(struct exec_list *list)
{
    int fd = (int)kernel(memfd_create, "inspace-exec", MFD_CLOEXEC | MFD_ALLOW_SEALING);

    list->error = fd < 0 ? fd : 0;
    list->fd = inheritable_copy(list, fd);
    kernel(close, fd);
}

static void add_entry(struct exec_list *list, struct sock *sock)
{
    if (list->fd < 0)
        create_file(list);

    /* Blank at first, so that a failure leaves no descriptor unrecorded. */
    struct exec_list_entry entry = {sock->shared->ends.cookie,
                                    arena_slot(sock->arena, sock->shared),
                                    {0, -1},
                                    {0, -1},
                                    {0, -1}};
    if (!list->error)
        write_at(list, &entry, sizeof entry, entry_offset(list->count));
    if (list->error)
        return;

    if (list->last_arena != sock->arena)
        list->last_arena_file = pass(list, &sock->arena->file);
    list->last_arena = sock->arena;
    entry.arena = list->last_arena_file;
    entry.companion = pass(list, &sock->companion);
    entry.request = pass(list, &sock->request);
    write_at(list, &entry, sizeof entry, entry_offset(list->count++));
    sock_export(sock);
    sock->exec_list_serial = list->serial;
    list->has_connections |= sock_phase(sock) != PHASE_LISTENING;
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
    if (sock && (sock->shared->ends.cookie == cookie || sock->shared->ends.cookie == 0))
        return sock;
    for (int other = table_next(0); other >= 0; other = table_next(other + 1))
        if ((sock = intercepted_at(other)) && sock->shared->ends.cookie == cookie)
            return sock;
    return NULL;
}

void exec_list_add(struct exec_list *list, int fd)
{
    process_lock();
    struct sock *sock = list->error ? NULL : identify(fd);

    if (sock && !sock_keep_plain(sock) && sock->exec_list_serial != list->serial) {
        if (sock->shared->ends.cookie == 0)
            ends_identify(sock, fd);
        add_entry(list, sock);
    }
    process_unlock();
}

static void add_if_inheritable(void *list, int fd)
{
    if (kernel(fcntl, fd, F_GETFD) == 0)
        exec_list_add(list, fd);
}

void exec_list_add_inheritable(struct exec_list *list)
{
    if (process_is_vfork_child()) {
        scan_descriptors(add_if_inheritable, list);
        return;
    }
    for (int fd = table_next(0); fd >= 0; fd = table_next(fd + 1))
        if (table_intercepts(fd))
            add_if_inheritable(list, fd);
}

int exec_list_seal(struct exec_list *list, const char *program)
{
    if (list->error)
        return list->error;
    write_at(list, &(uint64_t){EXEC_LIST_MAGIC}, sizeof(uint64_t), 0);
    if (program)
        write_at(list, program, strnlen(program, PATH_MAX - 1),
                 offsetof(struct exec_list_file, program));
    return list->error ? list->error : (int)kernel(fcntl, list->fd, F_ADD_SEALS, EXEC_LIST_SEALS);
}

void exec_list_each(const struct exec_list *list, void (*visit)(void *context, int fd),
                    void *context)
{
    struct exec_list_entry entry;
    int64_t last_arena = -1;

    for (size_t i = 0; i < list->count; i++) {
        if (kernel(pread64, list->fd, &entry, sizeof entry, entry_offset(i)) != sizeof entry)
            break;

        const int64_t fds[] = {entry.arena.fd == last_arena ? -1 : entry.arena.fd,
                               entry.companion.fd, entry.request.fd};
        for (size_t j = 0; j < sizeof fds / sizeof *fds; j++)
            if (fds[j] >= 0)
                visit(context, (int)fds[j]);
        last_arena = entry.arena.fd;
    }
    if (list->fd >= 0)
        visit(context, list->fd);
}

static void close_one(void *unused, int fd)
{
    (void)unused;
    kernel(close, fd);
}

void exec_list_discard(void *list)
{
    exec_list_each(list, close_one, NULL);
}
