#include "preload/entry/flags.h"

#include "preload/base/process.h"
#include "preload/base/sys.h"

#include <limits.h>
#include <sys/uio.h>

#ifndef RWF_NOSIGNAL
#define RWF_NOSIGNAL 0x100 /* Linux 6.18 */
#endif

#define RWF_IN_EVERY_KERNEL (RWF_HIPRI | RWF_DSYNC | RWF_SYNC | RWF_NOWAIT | RWF_APPEND)

/* Makes the call on a socket of no consequence. Returns 0 or -errno. */
static int try_flags(long call, int flags)
{
    char octet = 0;
    int ends[2];

    if (process_is_sandboxed() ||
        kernel(socketpair, AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends) < 0)
        return -EOPNOTSUPP;

    long result = kernel_call(call, ends[0], (long)&(struct iovec){&octet, 1}, 1, -1, 0, flags);
    kernel(close, ends[0]);
    kernel(close, ends[1]);
    return result >= 0 || result == -EAGAIN ? 0 : (int)result;
}

/* `accepted` remembers the last flags that this kernel took, so a program asks only once. */
static int translate(long call, int flags, _Atomic int *accepted)
{
    if ((flags & ~RWF_IN_EVERY_KERNEL) && flags != *accepted) {
        int verdict = try_flags(call, flags);

        if (verdict < 0)
            return verdict;
        *accepted = flags;
    }
    return (flags & RWF_NOWAIT ? MSG_DONTWAIT : 0) | (flags & RWF_NOSIGNAL ? MSG_NOSIGNAL : 0);
}

int rw_flags_for_reading(int flags)
{
    static _Atomic int accepted;

    return translate(SYS_preadv2, flags, &accepted);
}

int rw_flags_for_writing(int flags)
{
    static _Atomic int accepted;

    return translate(SYS_pwritev2, flags, &accepted);
}

bool message_is_refused(const struct msghdr *message, int flags)
{
    return (flags & MSG_CMSG_COMPAT) ||
           (message && message->msg_name && message->msg_namelen > INT_MAX);
}

bool timeout_is_valid(const struct timespec *timeout)
{
    return !timeout || (timeout->tv_sec >= 0 && timeout->tv_nsec >= 0 && timeout->tv_nsec < SECOND);
}
