#include "preload/stream/fault.h"

#include "preload/base/inlining.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/state/log.h"

SHARED_OWNER(ended);

void stream_note_end(struct sock *sock)
{
    *writable_ended(sock) = true;
}

RARE void stream_reset(struct sock *sock, int fd, enum framing_fault fault)
{
    log_event("fault", sock->shared, "cause", framing_fault_name(fault));
    stream_note_end(sock);
    if (!process_is_sandboxed()) {
        socket_disconnect(fd);
        kernel(shutdown, fd, SHUT_RDWR);
    }
    if (!(poll_now(fd, 0) & POLLERR))
        sock_set_error(sock, ECONNRESET);
}

void stream_keep_error(struct sock *sock, ssize_t result)
{
    if (result < 0 && result != -EAGAIN && result != -ENOBUFS && result != -EFAULT &&
        result != -EINTR && result != -ENOMEM && result != -EBADF && result != -ENOTSOCK &&
        result != -ENOTCONN && result != -EBUSY && result != -ENOKEY)
        sock_set_error(sock, (int)-result);
}
