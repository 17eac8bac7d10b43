#include "preload/sock.h"

#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/descriptor.h"
#include "preload/open/handshake.h"
#include "preload/ready/chores.h"
#include "preload/ready/watch.h"
#include "preload/store.h"
#include "preload/stream/stream.h"

static struct pool pool = {.item_size = sizeof(struct sock)};

static struct sock *wrap(struct shared_socket *shared, struct arena *arena)
{
    struct sock *sock = shared ? pool_take(&pool) : NULL;

    if (!sock) {
        if (shared)
            arena_give(arena, shared, false);
        return NULL;
    }
    *sock = (struct sock){
        .object = {.kind = OBJECT_SOCKET, .intercepted = true, .fd = -1},
        .generation = process_generation(),
        .shared = shared,
        .arena = arena,
        .watched_phase = PHASE_FRESH,
    };
    sock->references = 1;
    return sock;
}

struct sock *sock_create(int family, const struct choices *choices)
{
    struct arena *arena = NULL;

    process_lock();
    struct shared_socket *shared = arena_take(&arena);
    struct sock *sock = wrap(shared, arena);
    process_unlock();

    if (sock) {
        shared->phase = PHASE_FRESH;
        shared->family = (uint8_t)family;
        shared->choices = *choices;
    }
    return sock;
}

struct sock *sock_adopt(int arena_fd, size_t slot)
{
    struct arena *arena = NULL;

    process_lock();
    struct shared_socket *shared = arena_adopt(arena_fd, slot, &arena);
    struct sock *sock = wrap(shared, arena);
    process_unlock();
    return sock;
}

bool sock_attach(struct sock *sock, int fd)
{
    sock->references++;
    if (descriptor_track(fd, &sock->object))
        return true;
    sock->references--;
    return false;
}

bool sock_retain(struct sock *sock)
{
    unsigned references = sock->references;

    while (references > 0)
        if (atomic_compare_exchange_weak(&sock->references, &references, references + 1))
            return true;
    return false;
}

struct sock *sock_hold(int fd)
{
    for (;;) {
        struct object *object = table_get(fd);
        struct sock *sock = (struct sock *)object;

        if (!object || object->kind != OBJECT_SOCKET || !sock_retain(sock))
            return NULL;
        /* It may have been freed and reused in between. */
        if (table_get(fd) == object)
            return sock;
        sock_release(sock);
    }
}

bool sock_keep_plain(struct sock *sock)
{
    enum phase phase = sock_phase(sock);

    if (phase == PHASE_FRESH && sock->shared->reason != REASON_UNSUPPORTED_SOCKET)
        sock->shared->reason = REASON_HANDED_OVER;
    return phase == PHASE_FRESH || phase == PHASE_ORDINARY;
}

bool sock_is_shared(const struct sock *sock)
{
    return sock->generation != process_generation() || sock->shared->exported;
}

static void close_private_descriptors(struct sock *sock)
{
    private_close(&sock->companion);
    private_close(&sock->request);
}

void sock_release(struct sock *sock)
{
    if (--sock->references > 0)
        return;
    process_lock();
    close_private_descriptors(sock);
    if (!sock_is_shared(sock))
        store_clear(sock);
    arena_give(sock->arena, sock->shared, !sock_is_shared(sock));
    pool_give(&pool, sock);
    process_unlock();
}

bool sock_set_companion(struct sock *sock, int fd)
{
    process_lock();
    watches_detach(sock);
    private_close(&sock->companion);
    bool set = private_open(&sock->companion, OBJECT_COMPANION, fd);
    watches_attach(sock);
    process_unlock();
    return set;
}

static bool needs_us(const struct shared_socket *shared, enum phase phase)
{
    if (phase == PHASE_ORDINARY)
        return shared->error;
    return phase != PHASE_UPGRADED || !shared->receiver.bare || !shared->sender.bare ||
           shared->error || shared->loans;
}

static void rearrange(struct sock *sock)
{
    process_lock();
    enum phase phase = sock_phase(sock);
    bool daemon_done = phase != PHASE_DEFERRED && phase != PHASE_CONNECTING;

    watches_detach(sock);
    if (daemon_done)
        private_close(&sock->request);
    if (phase != PHASE_LISTENING && !phase_is_pending(phase))
        private_close(&sock->companion);
    if (phase_is_pending(phase))
        chores_add(sock);
    else if (phase != PHASE_LISTENING && sock->shared->sender.unsent_size == 0)
        chores_remove(sock);
    sock->watched_phase = (uint8_t)phase;
    watches_attach(sock);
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
        watches_drop(sock);
        process_unlock();
    }
    return phase;
}

enum phase sock_refresh(struct sock *sock, int fd)
{
    if (phase_is_pending(sock_phase(sock)))
        handshake_advance(sock, fd);
    return sock_catch_up(sock);
}

int sock_take_error(struct sock *sock)
{
    return sock->shared->error ? atomic_exchange(&sock->shared->error, 0) : 0;
}

void sock_closing(struct sock *sock, int fd)
{
    if (phase_is_pending(sock_phase(sock)))
        handshake_closing(sock, fd);
    if (sock_phase(sock) == PHASE_UPGRADED)
        stream_closing(sock, fd);
}

void sock_closed(struct sock *sock)
{
    watches_drop(sock);
    chores_remove(sock);
    close_private_descriptors(sock);
    sock_release(sock);
}
