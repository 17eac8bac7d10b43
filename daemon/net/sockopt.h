/* Socket options, by the type of their value. */
#pragma once

#include <linux/filter.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/socket.h>

/* Newer than Debian 12's headers. */
#ifndef IP_LOCAL_PORT_RANGE
#define IP_LOCAL_PORT_RANGE 51
#endif

/* 0 if the socket has no such option. */
static inline int sockopt_get(int fd, int level, int name)
{
    int value = 0;
    socklen_t size = sizeof value;

    return getsockopt(fd, level, name, &value, &size) == 0 ? value : 0;
}

static inline bool sockopt_set(int fd, int level, int name, int value)
{
    return setsockopt(fd, level, name, &value, sizeof value) == 0;
}

/* SO_COOKIE or SO_NETNS_COOKIE, or 0. */
static inline uint64_t sockopt_cookie(int fd, int name)
{
    uint64_t cookie = 0;
    socklen_t size = sizeof cookie;

    return getsockopt(fd, SOL_SOCKET, name, &cookie, &size) == 0 ? cookie : 0;
}

static inline bool sockopt_attach_filter(int fd, struct sock_filter *code, unsigned short length)
{
    struct sock_fprog program = {length, code};

    return setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program) == 0;
}
