#include "preload/base/sys.h"

#include <netinet/tcp.h>
#include <sys/resource.h>
#include <sys/stat.h>

int64_t clock_now(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * SECOND + now.tv_nsec;
}

int64_t deadline_after(const struct timespec *span)
{
    if (!span || span->tv_sec >= NEVER / SECOND / 2)
        return NEVER;
    if (span->tv_sec == 0 && span->tv_nsec == 0)
        return 0;
    return clock_now() + span->tv_sec * SECOND + span->tv_nsec;
}

int64_t deadline_after_ms(int milliseconds)
{
    if (milliseconds <= 0)
        return milliseconds == 0 ? 0 : NEVER;
    return clock_now() + milliseconds * MILLISECOND;
}

struct timespec time_until(int64_t deadline)
{
    int64_t left = deadline > 0 ? deadline - clock_now() : 0;

    return left > 0 ? (struct timespec){left / SECOND, left % SECOND} : (struct timespec){0};
}

int socket_get(int fd, int level, int name)
{
    int value = 0;
    socklen_t size = sizeof value;
    long result = kernel(getsockopt, fd, level, name, &value, &size);

    return result < 0 ? (int)result : value;
}

int socket_set(int fd, int level, int name, int value)
{
    return (int)kernel(setsockopt, fd, level, name, &value, sizeof(int));
}

uint64_t file_inode(int fd)
{
    struct stat file;

    return fd >= 0 && kernel(fstat, fd, &file) == 0 ? file.st_ino : 0;
}

uint64_t socket_cookie(int fd)
{
    uint64_t cookie = 0;
    socklen_t size = sizeof cookie;

    kernel(getsockopt, fd, SOL_SOCKET, SO_COOKIE, &cookie, &size);
    return cookie;
}

int socket_state(int fd)
{
    uint8_t state = 0; /* begins struct tcp_info */

    kernel(getsockopt, fd, IPPROTO_TCP, TCP_INFO, &state, &(socklen_t){sizeof state});
    return state;
}

static struct endpoint socket_name(long call, int fd)
{
    union socket_address address;
    socklen_t size = sizeof address;
    struct endpoint endpoint = {0};

    if (kernel_call(call, fd, (long)&address, (long)&size, 0, 0, 0) == 0)
        endpoint_from_sockaddr(&endpoint, &address.any, size);
    return endpoint;
}

struct endpoint socket_local(int fd)
{
    return socket_name(SYS_getsockname, fd);
}

struct endpoint socket_peer(int fd)
{
    return socket_name(SYS_getpeername, fd);
}

int socket_query(int fd, unsigned long request)
{
    int value = 0;
    long result = kernel(ioctl, fd, request, &value);

    return result < 0 ? (int)result : value;
}

void socket_disconnect(int fd)
{
    struct sockaddr nowhere = {.sa_family = AF_UNSPEC};

    kernel(connect, fd, &nowhere, sizeof(struct sockaddr));
}

int poll_now(int fd, short events)
{
    return poll_until(fd, events, 0);
}

int poll_until(int fd, short events, int64_t deadline)
{
    struct pollfd entry = {.fd = fd, .events = events};
    struct timespec left;

    do
        left = time_until(deadline);
    while (kernel(ppoll, &entry, 1, &left) == -EINTR);
    return entry.revents;
}

bool file_may_reach(size_t size)
{
    struct rlimit limit = {0};

    return kernel(prlimit64, 0, RLIMIT_FSIZE, NULL, &limit) == 0 && size <= limit.rlim_cur;
}
