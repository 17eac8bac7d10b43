#include "preload/share/inherit.h"

#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/base/scan.h"
#include "preload/base/sys.h"
#include "preload/open/given.h"
#include "preload/open/listener.h"
#include "preload/share/channel.h"
#include "preload/share/exec_list.h"
#include "preload/share/stray.h"
#include "preload/state/choices.h"
#include "preload/state/config.h"
#include "preload/state/descriptor.h"
#include "preload/state/ends.h"
#include "preload/state/log.h"
#include "preload/state/mark.h"
#include "preload/state/move.h"
#include "preload/state/timer.h"
#include "preload/state/tracking.h"
#include "preload/stream/encryption.h"

#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    FIRST_ACTIVATED = 3, /* sd_listen_fds(3) */
};

struct reading {
    const char *entries;
    size_t entry_size;
    size_t count;
    size_t next;         /* entries and descriptors tend to come in the same order */
    struct sock **socks; /* for each entry */
    bool has_our_peers;  /* the old program trusted no name that this one does not */
};

static char program_path[PATH_MAX];
static struct program program;

const struct program *inherited_program(void)
{
    return program.path ? &program : NULL;
}

static bool is_tcp(int fd)
{
    return socket_get(fd, SOL_SOCKET, SO_PROTOCOL) == IPPROTO_TCP &&
           socket_get(fd, SOL_SOCKET, SO_TYPE) == SOCK_STREAM;
}

static enum phase phase_of(int fd)
{
    int state = socket_state(fd);

    return state == TCP_LISTEN  ? PHASE_LISTENING
           : state == TCP_CLOSE ? PHASE_FRESH
                                : PHASE_ORDINARY;
}

void inherit_refuse(int fd)
{
    struct shared_socket shared = {.ends = {.local = socket_local(fd), .peer = given_peer(fd)}};

    log_outcome("inherit", &shared, REASON_HANDED_OVER, ENOTCONN);
    descriptor_forget(fd);
    descriptor_disable(fd);
}

bool inherit_socket(struct sock *sock, int fd, int companion)
{
    if (!sock_attach(sock, fd)) {
        kernel(close, companion);
        return false;
    }
    sock->marked = mark_is_set(fd);
    sock_set_companion(sock, companion);
    sock_follow(sock);
    if (sock->object.fd < 0)
        return false;
    if (!given_meets_level(sock, fd)) {
        inherit_refuse(fd);
        return false;
    }
    if (sock_catch_up(sock) == PHASE_LISTENING)
        listener_inherit(sock);
    else if (sock->shared->unsent.size > 0)
        timers_add(sock);
    return true;
}

static int private_copy(struct passed_file file)
{
    return private_duplicate(passed_fd(file));
}

/* Less its keys. */
static struct exec_list_entry entry_at(const struct reading *reading, size_t index)
{
    struct exec_list_entry entry = {.mailbox.fd = -1};

    memcpy(&entry, reading->entries + index * reading->entry_size,
           size_min(reading->entry_size, offsetof(struct exec_list_entry, keys)));
    return entry;
}

static struct sock *revive(const struct reading *reading, size_t index, int fd)
{
    struct exec_list_entry entry = entry_at(reading, index);
    struct sock *sock = sock_adopt(passed_fd(entry.arena), passed_fd(entry.mailbox), entry.slot);

    if (!sock)
        return NULL;
    if (entry.has_keys) {
        const struct exec_list_entry *whole = (const struct exec_list_entry *)reading->entries;

        for (int use = 0; use < KEY_USES; use++) {
            key_copy(entry.keys.octets[use], whole[index].keys.octets[use]);
            entry.keys.rekeys[use] = whole[index].keys.rekeys[use];
        }
        encryption_import(sock, &entry.keys);
    }
    private_open(&sock->request, OBJECT_PRIVATE, private_copy(entry.request));
    if (phase_is_pending(sock_phase(sock)) && !reading->has_our_peers)
        inherit_refuse(fd);
    else if (inherit_socket(sock, fd, private_copy(entry.companion)))
        return sock;
    sock_release(sock);
    return NULL;
}

/* Without its state the program would read our headers, so it gets a socket that is good for
 * nothing. */
static void disable(int fd)
{
    struct shared_socket shared = {.ends = {.local = socket_local(fd), .peer = socket_peer(fd)}};

    if (!is_tcp(fd) || phase_of(fd) == PHASE_LISTENING)
        return;
    log_event("fault", &shared, "cause", framing_fault_name(FRAMING_STATE_LOST));
    descriptor_disable(fd);
}

static void match(void *context, int fd)
{
    struct reading *reading = context;
    uint64_t cookie = table_get(fd) ? 0 : socket_cookie(fd);

    for (size_t tried = 0; cookie != 0 && tried < reading->count; tried++) {
        size_t i = reading->next;

        if (entry_at(reading, i).cookie != cookie) {
            reading->next = (i + 1) % reading->count;
            continue;
        }
        if (!reading->socks[i])
            reading->socks[i] = revive(reading, i, fd);
        if (!reading->socks[i] || descriptor_duplicated(reading->socks[i]->object.fd, fd) < 0)
            disable(fd);
        return;
    }
}

static void finish_reading(const struct reading *reading)
{
    for (size_t i = 0; i < reading->count; i++) {
        struct exec_list_entry entry = entry_at(reading, i);
        const int fds[] = {passed_fd(entry.arena), passed_fd(entry.mailbox),
                           passed_fd(entry.companion), passed_fd(entry.request)};

        for (size_t j = 0; j < sizeof fds / sizeof *fds; j++)
            if (fds[j] >= 0 && !table_get(fds[j]))
                kernel(close, fds[j]);
        if (reading->socks[i])
            sock_release(reading->socks[i]);
    }
}

static bool is_exec_list(int fd, size_t *size)
{
    struct stat status;
    uint64_t magic = 0;

    if (kernel(fcntl, fd, F_GET_SEALS) < EXEC_LIST_SEALS || kernel(fstat, fd, &status) < 0)
        return false;
    kernel(pread64, fd, &magic, sizeof magic, 0);
    *size = (size_t)status.st_size;
    return (magic == EXEC_LIST_MAGIC && *size > sizeof(struct exec_list_head)) ||
           (magic == EXEC_LIST_MAGIC_1 && *size > sizeof(struct exec_list_file));
}

static void read_program(const struct exec_list_file *file, struct exec_list_program named)
{
    if (!named.is_named)
        return;
    memcpy(program_path, file->program, sizeof program_path - 1);
    program = (struct program){named.directory, program_path, named.flags};
    if (named.closes_directory)
        kernel(fcntl, named.directory, F_SETFD, FD_CLOEXEC);
}

static struct reading begin_reading(const struct exec_list_file *file, size_t size)
{
    const struct exec_list_head *head = (const struct exec_list_head *)file;
    struct reading reading = {
        .entries = (const char *)(head + 1),
        .entry_size = sizeof(struct exec_list_entry),
        .has_our_peers = !settings.peers[0],
    };

    if (file->magic == EXEC_LIST_MAGIC) {
        read_program(file, head->named);
        reading.has_our_peers |= strncmp(head->peers, settings.peers, sizeof head->peers) == 0;
    } else {
        read_program(file, (struct exec_list_program){AT_FDCWD, 0, file->program[0] != 0, false});
        reading.entries = (const char *)(file + 1);
        reading.entry_size = offsetof(struct exec_list_entry, mailbox);
    }
    reading.count = (size_t)((const char *)file + size - reading.entries) / reading.entry_size;
    return reading;
}

static void read_exec_list(int fd, size_t size)
{
    struct exec_list_file *file = memory_map(size, PROT_READ, fd);

    kernel(close, fd);
    if (!file)
        return;

    struct reading reading = begin_reading(file, size);
    size_t socks_size = reading.count * sizeof(struct sock *);

    reading.socks = memory_map(socks_size, PROT_READ | PROT_WRITE, -1);
    if (reading.socks) {
        scan_descriptors(match, &reading);
        finish_reading(&reading);
        memory_unmap(reading.socks, socks_size);
    }
    memory_unmap(file, size);
}

static void look_for_exec_list(void *has_sockets, int fd)
{
    size_t size;

    if (socket_get(fd, SOL_SOCKET, SO_TYPE) > 0)
        *(bool *)has_sockets = true;
    /* It leads to memory that we trust, and a setuid program cannot trust its parent. */
    else if (is_exec_list(fd, &size) && !getauxval(AT_SECURE))
        read_exec_list(fd, size);
}

static void inherit_plain(int fd, bool expected)
{
    struct choices choices = default_choices();

    choices.has_timeouts = true;

    struct sock *sock = sock_create(socket_get(fd, SOL_SOCKET, SO_DOMAIN));
    if (!sock)
        return;
    choices_start(sock, choices, kernel(fcntl, fd, F_GETFL) & O_NONBLOCK);
    ends_identify(sock, fd);
    sock_export(sock);
    sock_set_reason(sock, REASON_HANDED_OVER);
    sock_set_phase(sock, phase_of(fd));
    if (sock_attach(sock, fd) && sock_catch_up(sock) == PHASE_LISTENING)
        listener_adopt(sock, fd, expected);
    sock_release(sock);
}

bool inherit_is_below_level(int fd)
{
    int protocol = socket_get(fd, SOL_SOCKET, SO_PROTOCOL);

    return (protocol == IPPROTO_MPTCP || (protocol == IPPROTO_TCP && is_tcp(fd))) &&
           !given_may_be_plain(fd);
}

void inherit_unannounced(int fd, pid_t holder, bool expected)
{
    if (table_get(fd))
        return;
    if (!is_tcp(fd)) {
        if (inherit_is_below_level(fd))
            inherit_refuse(fd);
        /* The relay is about to be a program without the library. */
        else if (!program.path)
            channel_announce(fd);
        return;
    }
    /* One that has ended has no peer any more, and may still hold frames. */
    if (!mark_is_set(fd) || (socket_peer(fd).port == 0 && socket_query(fd, FIONREAD) <= 0)) {
        if (given_may_be_plain(fd))
            inherit_plain(fd, expected);
        else
            inherit_refuse(fd);
        return;
    }
    if (stray_duplicate(fd))
        return;

    struct sock *sock = stray_find(fd, holder);
    if (!sock || !inherit_socket(sock, fd, -1))
        disable(fd);
    if (sock)
        sock_release(sock);
}

static long number_in(const char *variable)
{
    const char *text = secure_getenv(variable);

    return text ? strtol(text, NULL, 10) : 0;
}

static void take_plain(void *unused, int fd)
{
    bool activated = number_in("LISTEN_PID") == process_id() && fd >= FIRST_ACTIVATED &&
                     fd - FIRST_ACTIVATED < number_in("LISTEN_FDS");

    (void)unused;
    inherit_unannounced(fd, (pid_t)kernel(getppid, 0), activated);
}

void inherit_all(void)
{
    bool has_sockets = false;

    scan_descriptors(look_for_exec_list, &has_sockets);
    if (has_sockets)
        scan_descriptors(take_plain, NULL);
}
