/*
 * What the program has registered with epoll for the sockets that we intercept.
 *
 * The kernel holds the program's own events and data wherever it can, so the set still works when
 * it is nested, or waited on by a process that knows nothing of us. Only a connecting socket is
 * taken out. Companions are registered with a token for data. All under the process lock.
 */
#pragma once

#include "preload/state/sock.h"

#include <sys/epoll.h>

#define TOKEN_MASK 0xFFFFFFFF00000000ULL
#define TOKEN 0xFFFF495300000000ULL /* with a companion's number, or with TOKEN_TIMER */
#define TOKEN_TIMER UINT32_MAX

struct epoll {
    struct object object;
    struct link watches;
    _Atomic bool has_watches;
    _Atomic pid_t timer_owner; /* the process whose timerfd is in the set */
};

struct watch {
    struct epoll *epoll;
    struct sock *sock;
    struct link in_epoll;
    struct watch *next_in_sock;
    struct watch *next_in_bucket;
    struct epoll_event event;
    int fd;
    unsigned generation;
    bool hidden; /* the socket is not in the kernel's set */
    bool beside; /* its companion is */
    bool spent;  /* EPOLLONESHOT has fired */
};

static inline struct epoll *epoll_of(int fd)
{
    struct object *object = table_get(fd);

    return object && object->kind == OBJECT_EPOLL ? (struct epoll *)object : NULL;
}

void epoll_created(int fd);
void epoll_add_timer(struct epoll *epoll);

/* As epoll_ctl. It takes the lock itself. */
int watch_control(int epoll_fd, int operation, struct sock *sock, int fd,
                  const struct epoll_event *event);

/* The one watch that an event can be for, or NULL. */
struct watch *watch_by_data(const struct epoll *epoll, uint64_t data);
struct watch *watch_by_sock(const struct epoll *epoll, const struct sock *sock);

/* EPOLLONESHOT covers both of a listener's registrations, and an event that we drop is not one. */
void watch_spend(struct watch *watch);
void watch_rearm(struct watch *watch);

/* Before a socket's companion or phase changes; and after. */
void watches_detach(struct sock *sock);
void watches_attach(struct sock *sock);
