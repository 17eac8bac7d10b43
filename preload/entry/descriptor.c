#include "preload/state/descriptor.h"
#include "preload/calls/close.h"
#include "preload/calls/sockopt.h"
#include "preload/entry/entry.h"

#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <sys/ioctl.h>
#include <unistd.h>

/* fcntl and ioctl take one more argument, which fits a register whatever its type. */
#define LAST_ARGUMENT(previous)                                                                    \
    ({                                                                                             \
        va_list list_;                                                                             \
        va_start(list_, previous);                                                                 \
        void *argument_ = va_arg(list_, void *);                                                   \
        va_end(list_);                                                                             \
        argument_;                                                                                 \
    })

EXPORT int close(int fd)
{
    return OR_PASS(table_get(fd) ? descriptor_close(fd) : PASS, REAL(close)(fd));
}
EXPORT_ALIAS(__close, close);

EXPORT int close_range(unsigned first, unsigned last, int flags)
{
    return OR_PASS(descriptor_close_range(first, last, flags),
                   REAL(close_range)(first, last, flags));
}

EXPORT void closefrom(int first)
{
    int fd = first < 0 ? 0 : first;

    /* Not by close_range, as the real one has a way to do without it. */
    for (int entry = table_next(fd); entry >= 0; entry = table_next(fd)) {
        for (; fd <= entry; fd++)
            if (!descriptor_is_private(fd))
                CAUGHT(close(fd));
    }
    REAL(closefrom)(fd);
}

static int duplicated(int from, int to)
{
    return to < 0 ? to : (int)to_libc(descriptor_duplicated(from, to));
}

EXPORT int dup(int fd)
{
    return descriptor_is_private(fd) ? (int)to_libc(-EBADF) : duplicated(fd, REAL(dup)(fd));
}

EXPORT int dup2(int from, int to)
{
    return OR_PASS(table_get(from) || table_get(to) ? descriptor_replace(from, to, 0) : PASS,
                   REAL(dup2)(from, to));
}
EXPORT_ALIAS(__dup2, dup2);

EXPORT int dup3(int from, int to, int flags)
{
    return OR_PASS(table_get(from) || table_get(to) ? descriptor_replace(from, to, flags) : PASS,
                   REAL(dup3)(from, to, flags));
}

EXPORT int fcntl(int fd, int command, ...)
{
    void *argument = LAST_ARGUMENT(command);

    if (descriptor_is_private(fd))
        return (int)to_libc(-EBADF);

    int result = REAL(fcntl)(fd, command, argument);
    if (command == F_DUPFD || command == F_DUPFD_CLOEXEC)
        return duplicated(fd, result);
    if (command == F_SETFL && result == 0)
        WITH_SOCK(fd, sockopt_note_flags(sock, fd, (long)argument));
    return result;
}
EXPORT_ALIAS(fcntl64, fcntl);
EXPORT_ALIAS(__fcntl, fcntl);
EXPORT_ALIAS(__libc_fcntl64, fcntl);

EXPORT int ioctl(int fd, unsigned long request, ...)
{
    void *argument = LAST_ARGUMENT(request);

    if (descriptor_is_private(fd))
        return (int)to_libc(-EBADF);
    return OR_PASS(WITH_SOCK(fd, sockopt_ioctl(sock, fd, (unsigned)request, argument)),
                   REAL(ioctl)(fd, request, argument));
}

EXPORT int sockatmark(int fd)
{
    int at_mark = 0;

    return ioctl(fd, SIOCATMARK, &at_mark) < 0 ? -1 : at_mark;
}
