#include "cli/wrapped_sockets.h"

#include "cli/cli.h"
#include "ipc/shared.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define ARENA_LINK "/memfd:" SHARED_NAME " (deleted)"
#define SOCKET_LINK "socket:["

G_DEFINE_AUTOPTR_CLEANUP_FUNC(DIR, closedir)

struct search {
    GHashTable *sockets; /* inode to struct tcp_socket */
    GHashTable *found;   /* inode to struct connection */
    GPtrArray *connections;
    struct shared_arena *arena; /* room to read one */
};

/* The program may swap the descriptor at any time, and opening a device is not harmless. */
static int open_regular(int directory, const char *name)
{
    int handle = openat(directory, name, O_PATH | O_CLOEXEC);
    g_autofree char *path = g_strdup_printf("/proc/self/fd/%d", handle);
    struct stat file;

    if (handle < 0)
        return -1;

    bool regular = fstat(handle, &file) == 0 && S_ISREG(file.st_mode);
    int fd = regular ? open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC) : -1;

    close(handle);
    return fd;
}

static bool read_arena(struct shared_arena *arena, int directory, const char *name)
{
    int fd = open_regular(directory, name);
    ssize_t size = fd < 0 ? -1 : pread(fd, arena, shared_arena_size(SHARED_SLOTS), 0);

    if (fd >= 0)
        close(fd);
    return size >= (ssize_t)sizeof *arena && arena->head.magic == SHARED_MAGIC &&
           arena->head.slot_count <= SHARED_SLOTS &&
           (size_t)size >= shared_arena_size(arena->head.slot_count);
}

/* Another program wrote this, so it may hold any value. */
static bool is_set(const void *flag)
{
    return *(const uint8_t *)flag != 0;
}

static void describe(struct connection *connection, const struct shared_socket *slot,
                     const struct shared_session *session)
{
    bool connected = slot->status.phase == PHASE_UPGRADED;

    connection->upgraded = connected || (slot->status.phase == PHASE_LISTENING &&
                                         slot->listener.queue_cookie != 0 && !slot->status.reason);
    connection->sends_frames = connected && !is_set(&slot->sender.bare);
    connection->receives_frames = connected && !is_set(&slot->receiver.bare);
    connection->mode = slot->choices.mode;
    connection->reason = connection->upgraded ? 0 : slot->status.reason;
    connection->level = slot->choices.encrypt;
    connection->encrypted = connected && is_set(&slot->encrypted);
    if (connection->encrypted) {
        connection->identity = session->peer;
        connection->identity.name[PEER_NAME_MAX] = '\0';
        connection->identity.user[USER_NAME_MAX] = '\0';
    }
}

static void describe_all(GHashTable *by_cookie, struct shared_arena *arena)
{
    for (size_t i = 0; i < arena->head.slot_count; i++) {
        const struct shared_socket *slot = &arena->slots[i];
        struct connection *connection = g_hash_table_lookup(by_cookie, &slot->ends.cookie);

        if (connection && slot->status.phase != PHASE_FREE)
            describe(connection, slot,
                     &shared_encryption_at(arena, arena->head.slot_count, i)->session);
    }
}

static char *process_name(int pid)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/comm", pid);
    char *name;

    return g_file_get_contents(path, &name, NULL, NULL) ? g_strchomp(name) : g_strdup("");
}

static void connection_free(void *data)
{
    struct connection *connection = data;

    g_free(connection->process);
    g_array_unref(connection->pids);
    g_free(connection);
}

static struct connection *note_holder(struct search *search, const struct tcp_socket *tcp, int pid,
                                      const char *process)
{
    struct connection *connection = g_hash_table_lookup(search->found, &tcp->inode);

    if (!connection) {
        connection = g_new(struct connection, 1);
        *connection = (struct connection){
            .tcp = *tcp,
            .process = g_strdup(process),
            .pids = g_array_new(FALSE, FALSE, sizeof pid),
            .mode = -1,
            .level = -1,
        };
        g_hash_table_insert(search->found, &connection->tcp.inode, connection);
        g_ptr_array_add(search->connections, connection);
    }
    g_array_append_val(connection->pids, pid);
    return connection;
}

/* Picks out the names of a process's arenas, and the set of its TCP sockets. */
static void sort_descriptors(const struct search *search, DIR *descriptors, GPtrArray *arenas,
                             GHashTable *held)
{
    for (const struct dirent *file; (file = readdir(descriptors));) {
        char link[64] = "";

        if (readlinkat(dirfd(descriptors), file->d_name, link, sizeof link - 1) < 0)
            continue;
        if (g_str_equal(link, ARENA_LINK)) {
            g_ptr_array_add(arenas, g_strdup(file->d_name));
        } else if (g_str_has_prefix(link, SOCKET_LINK)) {
            uint32_t inode = (uint32_t)strtoul(link + strlen(SOCKET_LINK), NULL, 10);
            struct tcp_socket *tcp = g_hash_table_lookup(search->sockets, &inode);

            if (tcp)
                g_hash_table_add(held, tcp);
        }
    }
}

/* An arena speaks only for sockets that its own process holds. */
static void visit(struct search *search, int pid)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/fd", pid);
    g_autoptr(DIR) descriptors = opendir(path);
    g_autoptr(GPtrArray) arenas = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GHashTable) held = g_hash_table_new(NULL, NULL);

    if (!descriptors)
        return;
    sort_descriptors(search, descriptors, arenas, held);
    if (arenas->len == 0 || g_hash_table_size(held) == 0)
        return;

    g_autofree char *process = process_name(pid);
    g_autoptr(GHashTable) by_cookie = g_hash_table_new(g_int64_hash, g_int64_equal);
    g_autoptr(GList) sockets = g_hash_table_get_keys(held);

    for (const GList *link = sockets; link; link = link->next) {
        struct connection *connection = note_holder(search, link->data, pid, process);

        g_hash_table_insert(by_cookie, &connection->tcp.cookie, connection);
    }
    for (guint i = 0; i < arenas->len; i++) {
        if (read_arena(search->arena, dirfd(descriptors), arenas->pdata[i]))
            describe_all(by_cookie, search->arena);
        else
            cli_warn("cannot read the state of process %d (%s), so its sockets may be shown "
                     "wrongly; it may use another version of the library",
                     pid, process);
    }
}

GPtrArray *wrapped_sockets_find(void)
{
    g_autoptr(GHashTable) sockets = tcp_sockets_by_inode();
    g_autoptr(DIR) processes = sockets ? opendir("/proc") : NULL;

    if (!processes)
        return NULL;

    g_autoptr(GHashTable) found = g_hash_table_new(g_int_hash, g_int_equal);
    struct shared_arena *arena =
        g_aligned_alloc(1, shared_arena_size(SHARED_SLOTS), _Alignof(struct shared_arena));
    struct search search = {sockets, found, g_ptr_array_new_with_free_func(connection_free), arena};

    for (const struct dirent *file; (file = readdir(processes));) {
        if (g_ascii_isdigit(file->d_name[0]))
            visit(&search, (int)strtol(file->d_name, NULL, 10));
    }
    g_aligned_free(arena);
    return search.connections;
}
