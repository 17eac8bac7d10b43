#include "preload/relay/process.h"

#include "preload/base/real.h"
#include "preload/base/scan.h"
#include "preload/relay/transfer.h"
#include "preload/state/descriptor.h"
#include "preload/state/keys.h"
#include "preload/state/log.h"

#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <unistd.h>

enum {
    PROXY_GRACE_MS = 1000,
};

static void close_unless_needed(void *context, int fd)
{
    const struct relay *relay = context;

    if (fd == relay->connection || fd == relay->near || fd == relay->far ||
        (relay->sock && fd == private_fd(&relay->sock->arena->file)))
        return;
    descriptor_forget(fd);
    kernel(close, fd);
}

void relay_become(struct relay *relay)
{
    sigset_t none;

    setsid();
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    log_open("");
    scan_descriptors(close_unless_needed, relay);
    relay->sock->is_relay = true;
    relay_run(relay);
    _exit(EXIT_SUCCESS);
}

void relay_become_for_transfer(int near)
{
    struct relay relay = {.near = near, .grace_ms = PROXY_GRACE_MS};

    relay.sock = transfer_receive(near, 0, &relay.connection, &relay.far);
    if (relay.sock)
        relay_become(&relay);
    _exit(EXIT_FAILURE);
}

/* With none of a close's effects: the sockets and epoll sets are still the program's. */
static void abandon_descriptors(void)
{
    for (int fd = table_next(0); fd >= 0; fd = table_next(fd + 1)) {
        if (table_kind(fd) == OBJECT_SOCKET)
            keys_wipe(container_of(table_get(fd), struct sock, object)->keys);
        table_remove(fd);
    }
    arenas_abandon();
}

void relay_become_in_fork(int near)
{
    kernel(prctl, PR_SET_NAME, "inspace-relay");
    for (int number = 1; number < NSIG; number++)
        sigaction(number, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
    abandon_descriptors();
    scan_descriptors(close_unless_needed,
                     &(struct relay){.connection = -1, .near = near, .far = -1});
    relay_become_for_transfer(near);
}
