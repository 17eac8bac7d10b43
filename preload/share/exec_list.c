#include "preload/share/exec_list.h"

#include "preload/base/lock.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/state/choices.h"
#include "preload/state/config.h"
#include "preload/state/descriptor.h"
#include "preload/state/ends.h"
#include "preload/state/move.h"
#include "preload/stream/encryption.h"

#include <string.h>
#include <sys/mman.h>

struct exec_list exec_list_begin(int floor, bool spawns)
{
    static _Atomic unsigned serial;

    return (struct exec_list){
        .fd = -1, .floor = floor, .directory = -1, .serial = ++serial, .spawns = spawns};
}

static int inheritable_copy(struct exec_list *list, int fd)
{
    int command = list->spawns ? F_DUPFD_CLOEXEC : F_DUPFD;
    int copy = (int)kernel(fcntl, fd, command, list->floor);

    if (copy < 0 && fd >= 0)
        copy = (int)kernel(fcntl, fd, command, 3);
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
    return sizeof(struct exec_list_head) + index * sizeof(struct exec_list_entry);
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
    struct passed_file none = {0, -1};
    struct exec_list_entry entry = {
        .cookie = sock->shared->ends.cookie,
        .slot = arena_slot(sock->arena, sock->shared),
        .arena = none,
        .companion = none,
        .request = none,
        .mailbox = none,
    };
    if (!list->error)
        write_at(list, &entry, sizeof entry, entry_offset(list->count));
    if (list->error)
        return;

    if (list->last_arena != sock->arena) {
        list->last_arena_file = pass(list, &sock->arena->file);
        list->last_mailbox = pass(list, &sock->arena->mailbox);
    }
    list->last_arena = sock->arena;
    entry.arena = list->last_arena_file;
    entry.mailbox = list->last_mailbox;
    entry.companion = pass(list, &sock->companion);
    entry.request = pass(list, &sock->request);
    sock->arena->exposed = true;
    sock_export(sock);
    sock_expect_holder(sock);
    entry.has_keys = encryption_export(sock, &entry.keys);
    write_at(list, &entry, sizeof entry, entry_offset(list->count++));
    explicit_bzero(&entry.keys, sizeof entry.keys);
    sock->exec_list_serial = list->serial;
    list->needs_library |=
        sock_phase(sock) != PHASE_LISTENING || choices_require_encryption(&sock->shared->choices);
}

static struct sock *intercepted_at(int fd)
{
    return table_intercepts(fd) ? (struct sock *)table_get(fd) : NULL;
}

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

struct sock *sock_identify(int fd)
{
    process_lock();
    struct sock *sock = identify(fd);
    if (sock)
        sock_retain(sock);
    process_unlock();
    return sock;
}

static void add(void *context, int fd, int target)
{
    struct exec_list *list = context;

    (void)target;
    process_lock();
    struct sock *sock = list->error ? NULL : identify(fd);

    if (sock && !sock_keep_plain(sock) && sock->exec_list_serial != list->serial) {
        if (sock->shared->ends.cookie == 0)
            ends_identify(sock, fd);
        add_entry(list, sock);
    }
    process_unlock();
}

void exec_list_add_inherited(struct exec_list *list, const posix_spawn_file_actions_t *actions)
{
    actions_each_inherited(actions, false, add, list);
}

static void name_program(struct exec_list *list, const struct program *program)
{
    struct exec_list_program named = {program->directory, program->flags, true, false};

    if (program->path[0] != '/' && kernel(fcntl, program->directory, F_GETFD) > 0) {
        named.directory = list->directory = inheritable_copy(list, program->directory);
        named.closes_directory = true;
    }
    write_at(list, program->path, strnlen(program->path, PATH_MAX - 1),
             offsetof(struct exec_list_file, program));
    write_at(list, &named, sizeof named, offsetof(struct exec_list_head, named));
}

int exec_list_seal(struct exec_list *list, const struct program *program)
{
    if (list->error)
        return list->error;
    write_at(list, &(uint64_t){EXEC_LIST_MAGIC}, sizeof(uint64_t), 0);
    write_at(list, settings.peers, strlen(settings.peers), offsetof(struct exec_list_head, peers));
    if (program)
        name_program(list, program);
    return list->error ? list->error : (int)kernel(fcntl, list->fd, F_ADD_SEALS, EXEC_LIST_SEALS);
}

/* The list's own comes last. */
static void each_file(const void *owner, inheritance_visitor *visit, void *context)
{
    const struct exec_list *list = owner;
    const long size = offsetof(struct exec_list_entry, keys);
    struct exec_list_entry entry;
    int64_t last_arena = -1;

    for (size_t i = 0; i < list->count; i++) {
        if (kernel(pread64, list->fd, &entry, size, entry_offset(i)) != size)
            break;

        bool seen = entry.arena.fd == last_arena;
        const int64_t fds[] = {seen ? -1 : entry.arena.fd, seen ? -1 : entry.mailbox.fd,
                               entry.companion.fd, entry.request.fd};
        for (size_t j = 0; j < sizeof fds / sizeof *fds; j++)
            if (fds[j] >= 0)
                visit(context, (int)fds[j], (int)fds[j]);
        last_arena = entry.arena.fd;
    }
    if (list->directory >= 0)
        visit(context, list->directory, list->directory);
    if (list->fd >= 0)
        visit(context, list->fd, list->fd);
}

struct gifts exec_list_as_gifts(const struct exec_list *list)
{
    return (struct gifts){each_file, list};
}

static void close_one(void *unused, int fd, int target)
{
    (void)unused, (void)target;
    kernel(close, fd);
}

void exec_list_discard(void *context)
{
    struct exec_list *list = context;

    each_file(list, close_one, NULL);
    list->fd = list->directory = -1;
    list->count = 0;
}
