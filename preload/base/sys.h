/* Small system calls that the library makes often. Failure is -errno. */
#pragma once

#include "preload/base/real.h"
#include "proto/bytes.h"
#include "proto/endpoint.h"

#include <poll.h>
#include <time.h>

/* Times are nanoseconds of CLOCK_MONOTONIC. */
#define MILLISECOND 1000000LL
#define SECOND 1000000000LL
#define NEVER INT64_MAX

int64_t clock_now(void);
int64_t deadline_after(const struct timespec *span); /* NEVER for NULL */
int64_t deadline_after_ms(int milliseconds);         /* NEVER if negative */
struct timespec time_until(int64_t deadline);

static inline int64_t earlier(int64_t a, int64_t b)
{
    return a < b ? a : b;
}

/* For socket options that are an int, and never negative. */
int socket_get(int fd, int level, int name);
int socket_set(int fd, int level, int name, int value);

/* Whether RLIMIT_FSIZE allows a file of this size. Going past it would raise SIGXFSZ. */
bool file_may_reach(size_t size);

uint64_t file_inode(int fd);    /* 0 if it is not open */
uint64_t socket_cookie(int fd); /* 0 if it is no socket */
int socket_state(int fd);       /* as TCP_LISTEN, or 0 if it is not TCP */
struct endpoint socket_local(int fd);
struct endpoint socket_peer(int fd);

/* For ioctls that give an int, such as FIONREAD. */
int socket_query(int fd, unsigned long request);

/* Resets a connection, or clears the traces of a failed one. */
void socket_disconnect(int fd);

/* The poll events that stand now, or by `deadline`. It may be used under a lock. */
int poll_now(int fd, short events);
int poll_until(int fd, short events, int64_t deadline);
