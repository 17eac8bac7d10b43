#include "preload/library.h"

#include "preload/base/lock.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/calls/close.h"
#include "preload/open/handshake.h"
#include "preload/open/listener.h"
#include "preload/share/environment.h"
#include "preload/share/inherit.h"
#include "preload/share/self.h"
#include "preload/state/config.h"
#include "preload/state/keys.h"
#include "preload/state/log.h"
#include "preload/state/timer.h"
#include "preload/stream/holders.h"
#include "preload/stream/sender.h"

#include <stdio.h>
#include <stdlib.h>

void library_forking(void)
{
    process_lock();
    process_forking();
    arenas_expose();
    holders_forking();
}

static void in_child(void)
{
    process_begin();
    arenas_disown();
    timers_forked();
    holders_forked();
    process_unlock();
}

pid_t library_forked(pid_t child)
{
    if (child == 0)
        in_child();
    else
        process_unlock();
    return child;
}

static int64_t on_timer(struct sock *sock)
{
    int fd = sock->object.fd;
    enum phase phase = fd < 0 ? PHASE_FREE : handshake_refresh(sock, fd);

    if (phase == PHASE_LISTENING)
        return listener_retry(sock, fd);
    if (phase_is_pending(phase) || (phase == PHASE_UPGRADED && !stream_flush(sock, fd)))
        return deadline_after_ms(TIMER_TICK_MS);
    return NEVER;
}

/* dlopen needs it, and one that is not libc's may be waiting for its own constructor. */
static bool malloc_is_ready(void)
{
    extern __typeof__(malloc) libc_malloc __asm__("__libc_malloc");
    __typeof__(malloc) *volatile in_use = malloc;

    return in_use == libc_malloc;
}

static void start(void)
{
    int saved = errno;

    process_begin();
    self_locate();
    config_load(self_is_guest());
    environment_remember();
    timers_set_handler(on_timer);
    log_open(settings.log);
    if (settings_forbid_fallback(&settings))
        log_explain_refusals();
    if (settings_encryption(&settings) != INSPACE_ENCRYPT_OFF && malloc_is_ready())
        keys_prepare();
    inherit_all();
    errno = saved;
}

void library_start(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, start);
}

__attribute__((constructor)) static void load(void)
{
    int saved = errno;

    real_resolve_all();
    library_start();
    pthread_atfork(library_forking, process_unlock, in_child);
    errno = saved;
}

/* Returns whether it left any out. */
static bool close_sockets(bool that_send_end)
{
    bool others = false;

    for (int fd = table_next(0); fd >= 0; fd = table_next(fd + 1)) {
        struct sock *sock = sock_hold_if_intercepted(fd);

        if (!sock)
            continue;
        if (peer_wants_end(sock) == that_send_end)
            sock_closing(sock, fd);
        else
            others = true;
        sock_release(sock);
    }
    return others;
}

void library_exiting_abruptly(void)
{
    if (cipher_is_loaded() && !process_is_vfork_child())
        close_sockets(true);
}

/* Nothing can follow End, so it waits for the other destructors, and for stdio's last flush. */
static void end_streams(int status, void *unused)
{
    (void)status, (void)unused;
    fcloseall();
    close_sockets(true);
}

/* Exit closes sockets too. */
__attribute__((destructor)) static void unload(void)
{
    if (process_is_vfork_child())
        return;
    process_exiting();
    if (close_sockets(false))
        on_exit(end_streams, NULL);
}
