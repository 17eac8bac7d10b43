#include "preload/share/inherit.h"

#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/base/scan.h"
#include "preload/base/sys.h"
#include "preload/open/listener.h"
#include "preload/share/exec_list.h"
#include "preload/state/choices.h"
#include "preload/state/config.h"
#include "preload/state/descriptor.h"
#include "preload/state/ends.h"
#include "preload/state/log.h"
#include "preload/state/timer.h"
#include "preload/state/tracking.h"

#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    FIRST_ACTIVATED = 3, /* sd_listen_fds(3) */
};

struct reading {
    const struct exec_list_file *file;
    size_t count;
    size_t next;         /* entries and descriptors tend to come in the same order */
    struct sock **socks; /* for each entry */
};

static char program[PATH_MAX];

const char *inherited_program(void)
{
    return program;
}

static int private_copy(struct passed_file file)
{
    return private_duplicate(passed_fd(file));
}

static struct sock *revive(const struct exec_list_entry *entry, int fd)
{
    struct sock *sock = sock_adopt(passed_fd(entry->arena), entry->slot);

    if (!sock)
        return NULL;
    if (sock_attach(sock, fd)) {
        private_open(&sock->request, OBJECT_PRIVATE, private_copy(entry->request));
        sock_set_companion(sock, private_copy(entry->companion));
        if (sock_catch_up(sock) == PHASE_LISTENING)
            listener_inherit(sock);
        else if (sock->shared->unsent.size > 0)
            timers_add(sock);
        return sock;
    }
    sock_release(sock);
    return NULL;
}

/* Without its state the program would read our headers, so it gets a socket that is good for
 * nothing. */
static void disable(int fd)
{
    struct shared_socket shared = {.ends = {.local = socket_local(fd), .peer = socket_peer(fd)}};

    if (shared.ends.peer.port == 0)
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

        if (reading->file->entries[i].cookie != cookie) {
            reading->next = (i + 1) % reading->count;
            continue;
        }
        if (!reading->socks[i])
            reading->socks[i] = revive(&reading->file->entries[i], fd);
        if (!reading->socks[i] || descriptor_duplicated(reading->socks[i]->object.fd, fd) < 0)
            disable(fd);
        return;
    }
}

static void finish_reading(const struct reading *reading)
{
    for (size_t i = 0; i < reading->count; i++) {
        const struct exec_list_entry *entry = &reading->file->entries[i];
        const int fds[] = {passed_fd(entry->arena), passed_fd(entry->companion),
                           passed_fd(entry->request)};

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
    return magic == EXEC_LIST_MAGIC && *size > sizeof(struct exec_list_file);
}

static void read_exec_list(int fd, size_t size)
{
    struct reading reading = {
        .file = memory_map(size, PROT_READ, fd),
        .count = (size - sizeof(struct exec_list_file)) / sizeof(struct exec_list_entry),
    };
    size_t socks_size = reading.count * sizeof(struct sock *);

    kernel(close, fd);
    reading.socks = reading.file ? memory_map(socks_size, PROT_READ | PROT_WRITE, -1) : NULL;
    if (reading.socks) {
        if (reading.file->program[0])
            memcpy(program, reading.file->program, sizeof program - 1);
        scan_descriptors(match, &reading);
        finish_reading(&reading);
        memory_unmap(reading.socks, socks_size);
    }
    if (reading.file)
        memory_unmap((void *)reading.file, size);
}

static bool is_tcp(int fd)
{
    return socket_get(fd, SOL_SOCKET, SO_PROTOCOL) == IPPROTO_TCP &&
           socket_get(fd, SOL_SOCKET, SO_TYPE) == SOCK_STREAM;
}

static void look_for_exec_list(void *has_tcp, int fd)
{
    size_t size;

    if (is_tcp(fd))
        *(bool *)has_tcp = true;
    /* It leads to memory that we trust, and a setuid program cannot trust its parent. */
    else if (is_exec_list(fd, &size) && !getauxval(AT_SECURE))
        read_exec_list(fd, size);
}

static enum phase phase_of(int fd)
{
    uint8_t state = TCP_ESTABLISHED;

    kernel(getsockopt, fd, IPPROTO_TCP, TCP_INFO, &state, &(socklen_t){sizeof state});
    return state == TCP_LISTEN  ? PHASE_LISTENING
           : state == TCP_CLOSE ? PHASE_FRESH
                                : PHASE_ORDINARY;
}

void inherit_plain(int fd, bool expected)
{
    struct choices choices = default_choices();

    if (table_get(fd) || !is_tcp(fd))
        return;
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
    inherit_plain(fd, activated);
}

void inherit_all(void)
{
    bool has_tcp = false;

    scan_descriptors(look_for_exec_list, &has_tcp);
    if (has_tcp)
        scan_descriptors(take_plain, NULL);
}
