/* A TCP socket, as this process sees it. Its duplicates lead to the same one. */
#pragma once

#include "preload/state/arena.h"
#include "proto/reason.h"

enum {
    SOCK_LEFT_MAX = 2,
};

struct sock {
    struct object object;
    _Atomic unsigned references; /* one for its descriptors, and one for each call under way */
    unsigned generation;
    unsigned exec_list_serial;          /* of the last one that it was written to */
    bool is_relay;                      /* this process is a relay for it */
    bool counted;                       /* among the holders of a single arena */
    bool marked;                        /* see mark.h */
    _Atomic uint8_t holding;            /* see stream/holders.h */
    _Atomic uint8_t first_write;        /* see stream/nagle.h */
    _Atomic uint8_t watched_phase;      /* that its watches are arranged for */
    const struct shared_socket *shared; /* written through SHARED_OWNER */
    struct arena *arena;                /* these two change when it moves (move.h) */
    struct arena *left[SOCK_LEFT_MAX];  /* where calls that were under way may still look */
    _Atomic uint64_t normal_octet;      /* see stream/urgent.h */
    struct keys *keys;                  /* if it is encrypted */
    struct held_record *held;           /* see state/held_record.h */

    /* What is waited on instead of the socket while it connects, or beside it while it listens. */
    struct object companion;
    struct object request; /* while connecting: the end of the channel to take it back from */

    struct {
        uint64_t queue_cookie;
        _Atomic int64_t retry_at;
        _Atomic uint8_t streak;   /* see accept.c */
        _Atomic bool queue_first; /* likewise */
        _Atomic bool attended;    /* this process accepts from it, or waits to */
        _Atomic bool polled;      /* it has waited other than in accept */
    } listener;

    struct watch *watches;
    struct link timer; /* last, for the pool: only those who hold it look here */
};

/*
 * Makes this file the owner of one part of the shared state, and gives it writable_PART(sock).
 * The symbol is there so that a second owner fails to link.
 */
#define SHARED_OWNER(part)                                                                         \
    static __typeof__(((struct shared_socket *)0)->part) *writable_##part(struct sock *sock)       \
    {                                                                                              \
        return &((struct shared_socket *)sock->shared)->part;                                      \
    }                                                                                              \
    const char shared_owner_of_##part = 0

/* Only if it is `encrypted`. */
static inline const struct shared_encryption *sock_encryption(const struct sock *sock)
{
    return arena_encryption(sock->arena, sock->shared);
}

/* As SHARED_OWNER, for a part of that. */
#define ENCRYPTION_OWNER(part)                                                                     \
    static __typeof__(((struct shared_encryption *)0)->part) *writable_##part(struct sock *sock)   \
    {                                                                                              \
        return &((struct shared_encryption *)sock_encryption(sock))->part;                         \
    }                                                                                              \
    const char encryption_owner_of_##part = 0

static inline enum phase sock_phase(const struct sock *sock)
{
    return (enum phase)sock->shared->status.phase;
}

/* Neither connecting nor connected, so a handshake's terms can still be chosen. */
static inline bool sock_is_early(const struct sock *sock)
{
    return sock_phase(sock) == PHASE_FRESH || sock_phase(sock) == PHASE_LISTENING;
}

static inline bool phase_is_pending(enum phase phase)
{
    return phase == PHASE_DEFERRED || phase == PHASE_CONNECTING || phase == PHASE_RETRYING;
}

/* A fresh one with no descriptor yet, held; or NULL. */
struct sock *sock_create(int family);
struct sock *sock_create_accepted(int family);

/* Likewise, for one that lives in another process's arena. */
struct sock *sock_adopt(int arena_fd, int mailbox, size_t slot);

/* The one behind `fd`, or NULL. */
struct sock *sock_hold(int fd);
bool sock_retain(struct sock *sock); /* false if it is already gone */
void sock_release(struct sock *sock);

static inline struct sock *sock_hold_if_intercepted(int fd)
{
    return table_intercepts(fd) ? sock_hold(fd) : NULL;
}

enum sock_lock {
    LOCK_RECEIVER, /* also guards a handshake, and a listener's registration */
    LOCK_SENDER,
};

/* False if its last holder died with it, though it is ours all the same. */
bool sock_lock(struct sock *sock, enum sock_lock lock);
void sock_unlock(struct sock *sock, enum sock_lock lock);

/* A new phase is what tells others that the rest is ready, so it is set last. */
void sock_set_phase(struct sock *sock, enum phase phase);
void sock_set_reason(struct sock *sock, enum reason reason);
void sock_set_error(struct sock *sock, int error);

/* Takes the error that is due to the program, as SO_ERROR does. */
int sock_take_error(struct sock *sock);

/* It is going where its state cannot follow. If it is unconnected or plain, it now stays plain. */
bool sock_keep_plain(struct sock *sock);

/* It is going to another process, or has come from one, other than by fork. */
void sock_export(struct sock *sock);

/* Whether inspace-relay carries it for a program without the library. */
static inline bool sock_is_relayed(const struct sock *sock)
{
    return sock->shared->relays != 0;
}

/* Whether another process may hold it too. */
bool sock_is_shared(const struct sock *sock);
