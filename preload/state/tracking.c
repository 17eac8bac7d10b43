#include "preload/state/tracking.h"

#include "preload/base/inlining.h"
#include "preload/base/lock.h"
#include "preload/base/process.h"
#include "preload/state/choices.h"
#include "preload/state/descriptor.h"
#include "preload/state/keys.h"
#include "preload/state/left_keys.h"
#include "preload/state/mark.h"
#include "preload/state/timer.h"

static const struct watcher *watcher;

void tracking_set_watcher(const struct watcher *hooks)
{
    watcher = hooks;
}

static void sock_closed(struct object *object)
{
    struct sock *sock = container_of(object, struct sock, object);

    if (sock->watches)
        watcher->drop(sock);
    timers_remove(sock);
    private_close(&sock->companion);
    private_close(&sock->request);
    keys_wipe(sock->keys);
    sock_release(sock);
}

bool sock_attach(struct sock *sock, int fd)
{
    sock->references++;
    process_lock();
    descriptor_on_last_close(OBJECT_SOCKET, sock_closed);
    bool tracked = descriptor_track(fd, &sock->object);
    process_unlock();
    if (!tracked)
        sock->references--;
    return tracked;
}

bool sock_set_companion(struct sock *sock, int fd)
{
    process_lock();
    if (sock->watches)
        watcher->detach(sock);
    private_close(&sock->companion);
    bool set = private_open(&sock->companion, OBJECT_COMPANION, fd);
    if (sock->watches)
        watcher->attach(sock);
    process_unlock();
    return set;
}

/* A plain socket can be connected again by a write, with MSG_FASTOPEN, which may have to fail. */
static bool needs_us(const struct shared_socket *shared, enum phase phase)
{
    if (phase == PHASE_ORDINARY)
        return shared->status.error || choices_forbid_fallback(&shared->choices);
    return phase != PHASE_UPGRADED || !shared->receiver.bare || !shared->sender.bare ||
           shared->status.error || shared->relays;
}

static void mark(struct sock *sock, bool framed)
{
    if (sock->marked != framed && !process_is_sandboxed()) {
        mark_set(sock->object.fd, framed);
        sock->marked = framed;
    }
}

RARE static void rearrange(struct sock *sock)
{
    if (left_keys_are_due(sock))
        keys_prepare();
    process_lock();
    enum phase phase = sock_phase(sock);
    bool daemon_done = phase != PHASE_DEFERRED && phase != PHASE_CONNECTING;

    if (left_keys_are_due(sock))
        left_keys_take(sock);
    if (sock->watches)
        watcher->detach(sock);
    if (daemon_done)
        private_close(&sock->request);
    if (phase != PHASE_LISTENING && !phase_is_pending(phase))
        private_close(&sock->companion);
    if (phase_is_pending(phase))
        timers_add(sock);
    else if (phase != PHASE_LISTENING && sock->shared->unsent.size == 0)
        timers_remove(sock);
    mark(sock, phase == PHASE_UPGRADED || phase_is_pending(phase));
    sock->watched_phase = (uint8_t)phase;
    if (sock->watches)
        watcher->attach(sock);
    process_unlock();
}

enum phase sock_catch_up(struct sock *sock)
{
    enum phase phase = sock_phase(sock);

    if (phase != sock->watched_phase)
        rearrange(sock);
    if (sock->object.intercepted && !needs_us(sock->shared, phase)) {
        process_lock();
        sock->object.intercepted = false;
        mark(sock, false);
        if (sock->watches)
            watcher->drop(sock);
        process_unlock();
    }
    return phase;
}
