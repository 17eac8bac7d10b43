#include "preload/state/sock.h"

#include "preload/base/inlining.h"
#include "preload/base/lock.h"
#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/state/descriptor.h"
#include "preload/state/held_record.h"
#include "preload/state/keys.h"
#include "preload/state/move.h"

SHARED_OWNER(status);
SHARED_OWNER(receiver_lock);
SHARED_OWNER(sender_lock);

static struct pool pool = {.item_size = sizeof(struct sock), .reuses_tail = true};

static struct sock *wrap(struct shared_socket *shared, struct arena *arena)
{
    struct sock *sock = shared ? pool_take(&pool) : NULL;

    if (!sock) {
        if (shared)
            arena_give(arena, NULL);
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

static struct sock *create(int family, enum arena_kind kind)
{
    struct arena *arena = NULL;

    process_lock();
    struct shared_socket *shared = arena_take(kind, &arena);
    struct sock *sock = wrap(shared, arena);
    process_unlock();

    if (sock) {
        shared_lock_init(writable_receiver_lock(sock));
        shared_lock_init(writable_sender_lock(sock));
        sock_set_phase(sock, PHASE_FRESH);
        writable_status(sock)->family = (uint8_t)family;
    }
    return sock;
}

struct sock *sock_create(int family)
{
    return create(family, ARENA_GENERAL);
}

struct sock *sock_create_accepted(int family)
{
    return create(family, ARENA_ACCEPTED);
}

struct sock *sock_adopt(int arena_fd, int mailbox, size_t slot)
{
    struct arena *arena = NULL;

    process_lock();
    struct shared_socket *shared = arena_adopt(arena_fd, mailbox, slot, &arena);
    struct sock *sock = wrap(shared, arena);
    process_unlock();
    return sock;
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
        if (sock->shared->moved && !process_is_vfork_child())
            sock_follow(sock);
        /* It may have been freed and reused in between. */
        if (table_get(fd) == object)
            return sock;
        sock_release(sock);
    }
}

bool sock_keep_plain(struct sock *sock)
{
    enum phase phase = sock_phase(sock);

    if (phase == PHASE_FRESH && sock->shared->status.reason != REASON_UNSUPPORTED_SOCKET)
        sock_set_reason(sock, REASON_HANDED_OVER);
    return phase == PHASE_FRESH || phase == PHASE_ORDINARY;
}

bool sock_is_shared(const struct sock *sock)
{
    return sock->generation != process_generation() || sock->shared->status.exported;
}

APART static void destroy(struct sock *sock)
{
    process_lock();
    private_close(&sock->companion);
    private_close(&sock->request);
    keys_destroy(sock->keys);
    held_record_give(sock->held);
    sock_vacate(sock);
    pool_give(&pool, sock);
    process_unlock();
}

void sock_release(struct sock *sock)
{
    if (--sock->references == 0)
        destroy(sock);
}

int sock_take_error(struct sock *sock)
{
    return sock->shared->status.error ? atomic_exchange(&writable_status(sock)->error, 0) : 0;
}

void sock_set_phase(struct sock *sock, enum phase phase)
{
    writable_status(sock)->phase = (uint8_t)phase;
}

void sock_set_reason(struct sock *sock, enum reason reason)
{
    writable_status(sock)->reason = (uint8_t)reason;
}

void sock_set_error(struct sock *sock, int error)
{
    writable_status(sock)->error = error;
}

void sock_export(struct sock *sock)
{
    writable_status(sock)->exported = true;
}

static pthread_mutex_t *lock_of(struct sock *sock, enum sock_lock lock)
{
    return lock == LOCK_RECEIVER ? writable_receiver_lock(sock) : writable_sender_lock(sock);
}

bool sock_lock(struct sock *sock, enum sock_lock lock)
{
    for (;;) {
        pthread_mutex_t *mutex = lock_of(sock, lock);
        bool whole = shared_lock(mutex);

        /* One that could not be followed has no descriptor left to do harm with. */
        if (mutex == lock_of(sock, lock) && (!sock->shared->moved || sock->object.fd < 0))
            return whole;
        /* The child of vfork cannot take a descriptor on for its parent. */
        if (process_is_vfork_child()) {
            descriptor_disable(sock->object.fd);
            return whole;
        }
        shared_unlock(mutex);
        sock_follow(sock);
    }
}

void sock_unlock(struct sock *sock, enum sock_lock lock)
{
    shared_unlock(lock_of(sock, lock));
}
