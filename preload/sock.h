/* A TCP socket, as this process sees it. Its duplicates lead to the same one. */
#pragma once

#include "preload/arena.h"
#include "proto/reason.h"

struct sock {
    struct object object;
    _Atomic unsigned references; /* one for its descriptors, and one for each call under way */
    unsigned generation;
    unsigned manifest_serial; /* of the last one that it was written to */
    bool lends;               /* this process is a relay for it */
    struct shared_socket *shared;
    struct arena *arena;

    /* What is waited on instead of the socket while it connects, or beside it while it listens. */
    struct object companion;
    struct object request; /* while connecting: the end of the channel to take it back from */

    struct {
        uint64_t queue_cookie;
        _Atomic int64_t retry_at;
        _Atomic uint8_t streak;   /* see accept.c */
        _Atomic bool queue_first; /* likewise */
        _Atomic bool attended;    /* this process accepts from it, or waits to */
    } listener;

    struct watch *watches;
    _Atomic uint8_t watched_phase; /* that they are arranged for */
    struct link chore;
};

static inline enum phase sock_phase(const struct sock *sock)
{
    return (enum phase)sock->shared->phase;
}

static inline bool phase_is_pending(enum phase phase)
{
    return phase == PHASE_DEFERRED || phase == PHASE_CONNECTING || phase == PHASE_RETRYING;
}

/* A fresh one with no descriptor yet, held; or NULL. */
struct sock *sock_create(int family, const struct choices *choices);

/* Likewise, for one that lives in another process's arena. */
struct sock *sock_adopt(int arena_fd, size_t slot);

/* Makes `fd` its first descriptor. */
bool sock_attach(struct sock *sock, int fd);

/* The one behind `fd`, or NULL. */
struct sock *sock_hold(int fd);
bool sock_retain(struct sock *sock); /* false if it is already gone */
void sock_release(struct sock *sock);

/* Arranges this process for the socket's phase, which another may have changed. */
enum phase sock_catch_up(struct sock *sock);

/* Likewise, after moving any handshake on as far as it goes without waiting. */
enum phase sock_refresh(struct sock *sock, int fd);

/* Replaces the companion. `fd` may be -1. */
bool sock_set_companion(struct sock *sock, int fd);

/* Takes the error that is due to the program, as SO_ERROR does. */
int sock_take_error(struct sock *sock);

/* It is going where its state cannot follow. If it is unconnected or plain, it now stays plain. */
bool sock_keep_plain(struct sock *sock);

/* Whether another process may hold it too. */
bool sock_is_shared(const struct sock *sock);

/* Before its last descriptor here is closed; and after, under the process lock. */
void sock_closing(struct sock *sock, int fd);
void sock_closed(struct sock *sock);
