/* Socket options whose value is an int. */
#pragma once

#include <stdbool.h>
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
