#include "preload/state/move.h"

#include "preload/base/inlining.h"
#include "preload/base/lock.h"
#include "preload/base/message.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/state/descriptor.h"
#include "preload/state/log.h"
#include "preload/state/store.h"

#include <string.h>

SHARED_OWNER(moved);

struct place {
    struct arena *arena;
    struct shared_socket *slot;
};

/* A full mailbox loses its oldest message: most that share a socket by fork never use it. */
static void post(struct sock *sock, const struct arena *to)
{
    int mailbox = private_fd(&sock->arena->mailbox);
    uint64_t slot = arena_slot(sock->arena, sock->shared);
    struct message message = {{{&slot, sizeof slot}}, 1, {private_fd(&to->file)}};

    shared_lock(&sock->arena->memory->mailbox_lock);
    for (long sent; (sent = message_send(mailbox, &message)) == -EAGAIN || sent == -ETOOMANYREFS;)
        if (kernel(recvfrom, mailbox, NULL, 0, MSG_DONTWAIT) < 0)
            break;
    shared_unlock(&sock->arena->memory->mailbox_lock);
}

/* The file that was posted for it, or -1. It is left there for others. */
static int collect(const struct sock *sock)
{
    int mailbox = private_fd(&sock->arena->mailbox);
    uint64_t slot = 0;
    struct message message = {{{&slot, sizeof slot}}, 1, {-1}};

    shared_lock(&sock->arena->memory->mailbox_lock);
    socket_set(mailbox, SOL_SOCKET, SO_PEEK_OFF, 0);
    while (message_receive(mailbox, &message, MSG_PEEK | MSG_CMSG_CLOEXEC) > 0 &&
           slot != arena_slot(sock->arena, sock->shared))
        kernel(close, message.descriptors[0]);
    shared_unlock(&sock->arena->memory->mailbox_lock);
    return message.descriptors[0];
}

static void give_left(struct sock *sock)
{
    for (size_t i = 0; i < SOCK_LEFT_MAX; i++) {
        if (sock->left[i])
            arena_give(sock->left[i], NULL);
        sock->left[i] = NULL;
    }
}

/* A call that is under way may still look at the old slot, which then has to stay as it is. */
static void switch_to(struct sock *sock, struct place to, unsigned own_references, bool reusable)
{
    struct arena *arena = sock->arena;
    const struct shared_socket *slot = sock->shared;

    sock->arena = to.arena;
    sock->shared = to.slot;
    atomic_thread_fence(memory_order_seq_cst);
    if (sock->references > own_references) {
        sock->left[sock->left[0] != NULL] = arena;
        return;
    }
    give_left(sock);
    arena_give(arena, reusable ? slot : NULL);
}

static bool copy_to(const struct sock *sock, enum arena_kind kind, struct place *to)
{
    to->slot = arena_take(kind, &to->arena);
    if (!to->slot)
        return false;
    memcpy(to->slot, sock->shared, sizeof *to->slot);
    if (sock->shared->encrypted)
        memcpy(arena_encryption(to->arena, to->slot), sock_encryption(sock),
               sizeof(struct shared_encryption));
    shared_lock_init(&to->slot->receiver_lock);
    shared_lock_init(&to->slot->sender_lock);
    if (store_copy(sock, to->arena, to->slot))
        return true;
    to->slot->status.phase = PHASE_FREE;
    arena_give(to->arena, to->slot);
    return false;
}

/* The process lock keeps a thread that then finds the mark from following too soon. */
static void leave(struct sock *sock, bool moved)
{
    if (moved)
        *writable_moved(sock) = true;
    sock_unlock(sock, LOCK_SENDER);
    sock_unlock(sock, LOCK_RECEIVER);
}

int sock_move_out(struct sock *sock)
{
    struct place to;

    process_lock();
    bool shared = sock_is_shared(sock);
    bool stays = sock->arena->kind == ARENA_SINGLE;
    bool moves = !stays && !sock->shared->relays && copy_to(sock, ARENA_SINGLE, &to);
    int result = stays || moves ? 0 : sock->shared->relays ? -EBUSY : -ENOBUFS;

    if (moves) {
        to.slot->status.exported = true;
        to.arena->memory->holders = shared ? 2 : 1;
        sock->counted = true;
    }
    if (moves && shared)
        post(sock, to.arena);
    leave(sock, moves);
    if (moves)
        switch_to(sock, to, 2, !shared);
    process_unlock();
    return result;
}

static bool is_counted(const struct sock *sock)
{
    return sock->counted && sock->generation == process_generation();
}

bool sock_may_settle(const struct sock *sock)
{
    return is_counted(sock) && sock->arena->memory->holders == 1 && !sock->shared->relays &&
           !sock->left[0] && sock_phase(sock) == PHASE_UPGRADED;
}

void sock_settle(struct sock *sock)
{
    struct place to;

    process_lock();
    bool moves = sock_may_settle(sock) && copy_to(sock, ARENA_ACCEPTED, &to);

    leave(sock, moves);
    if (moves) {
        to.slot->status.exported = false;
        sock->counted = false;
        switch_to(sock, to, 2, false);
    }
    process_unlock();
}

static void lose(struct sock *sock)
{
    log_event("fault", sock->shared, "cause", framing_fault_name(FRAMING_STATE_LOST));
    for (int fd; (fd = sock->object.fd) >= 0;) {
        descriptor_disable(fd);
        descriptor_forget(fd);
    }
}

RARE void sock_follow(struct sock *sock)
{
    process_lock();
    if (sock->shared->moved && sock->object.fd >= 0) {
        int fd = collect(sock);
        struct place to;

        to.slot = arena_adopt(fd, -1, 0, &to.arena);
        kernel(close, fd);
        if (to.slot)
            switch_to(sock, to, 0, false);
        else
            lose(sock);
    }
    process_unlock();
}

void sock_expect_holder(struct sock *sock)
{
    if (sock->arena->kind == ARENA_SINGLE)
        sock->arena->memory->holders++;
}

void sock_vacate(struct sock *sock)
{
    bool shared = sock_is_shared(sock);

    if (is_counted(sock))
        sock->arena->memory->holders--;
    if (!shared)
        sock_set_phase(sock, PHASE_FREE);
    give_left(sock);
    arena_give(sock->arena, shared ? NULL : sock->shared);
}
