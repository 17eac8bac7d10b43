#include "preload/entry/retreat.h"

#include "preload/base/process.h"
#include "preload/entry/entry.h"
#include "preload/library.h"
#include "preload/open/listener.h"
#include "preload/share/channel.h"
#include "preload/share/proxy.h"
#include "preload/share/rights.h"
#include "preload/state/choices.h"
#include "preload/state/config.h"
#include "preload/state/descriptor.h"
#include "preload/state/log.h"
#include "preload/state/obstacle.h"
#include "preload/stream/fault.h"

#include <fcntl.h>
#include <unistd.h>

/* Without a `replacement`, each descriptor gets a socket that is good for nothing. */
static void replace_descriptors(const struct sock *sock, int replacement)
{
    for (int fd = table_next(0); fd >= 0; fd = table_next(fd + 1)) {
        if (table_get(fd) != &sock->object)
            continue;

        long flags = kernel(fcntl, fd, F_GETFD);
        if (replacement < 0 || dup2(replacement, fd) < 0) {
            descriptor_forget(fd);
            descriptor_disable(fd);
        }
        kernel(fcntl, fd, F_SETFD, flags);
    }
}

static void give_up_listener(struct sock *sock, int fd)
{
    listener_pause(sock, fd, obstacle());
    if (settings_encryption(&settings) >= INSPACE_ENCRYPT_REQUIRE)
        replace_descriptors(sock, -1);
}

static void lose_connection(const struct sock *sock)
{
    log_event("fault", sock->shared, "cause", framing_fault_name(FRAMING_STATE_LOST));
    replace_descriptors(sock, -1);
}

static void relay_connection(struct sock *sock, int fd)
{
    int proxy = proxy_make(sock, fd, "passed");

    if (proxy < 0) {
        lose_connection(sock);
        return;
    }
    kernel(fcntl, proxy, F_SETFL, sock->shared->flags.nonblocking ? O_NONBLOCK : 0);
    replace_descriptors(sock, proxy);
    kernel(close, proxy);
}

/* A relay would break a call or an epoll registration, which also shows whose connection it is. */
static bool is_in_use(const struct sock *sock)
{
    return sock->watches || sock->references > 2; /* its descriptors', and ours */
}

/* The new code could write plaintext on it. A reset wakes whoever waits, but ends it for all. */
static void end_if_encrypted(struct sock *sock, int fd)
{
    enum phase phase = sock_phase(sock);

    if (!choices_require_encryption(&sock->shared->choices))
        return;
    if (phase == PHASE_UPGRADED && !sock_is_shared(sock) && !process_is_sandboxed())
        stream_reset(sock, fd, FRAMING_STATE_LOST);
    else if (phase == PHASE_UPGRADED || phase_is_pending(phase))
        lose_connection(sock);
}

static void give_up_sockets(void)
{
    for (int fd = table_next(0); fd >= 0; fd = table_next(fd + 1)) {
        struct sock *sock = sock_hold(fd);

        if (!sock)
            continue;
        if (sock_phase(sock) == PHASE_LISTENING)
            give_up_listener(sock, fd);
        else if (is_in_use(sock))
            end_if_encrypted(sock, fd);
        else if (sock_hand_over(sock, fd))
            relay_connection(sock, fd);
        sock_release(sock);
    }
}

void retreat(enum reason reason)
{
    static atomic_flag done;
    int saved = errno;

    obstacle_set(reason);
    if (atomic_flag_test_and_set(&done))
        return;
    library_start();
    channels_retract();
    log_obstacle(obstacle(), settings_forbid_fallback(&settings));
    give_up_sockets();
    errno = saved;
}
