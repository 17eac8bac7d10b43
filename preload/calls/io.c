#include "preload/calls/io.h"

#include "preload/base/inlining.h"
#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/base/signals.h"
#include "preload/base/sys.h"
#include "preload/calls/ancillary.h"
#include "preload/open/connect.h"
#include "preload/open/given.h"
#include "preload/open/handshake.h"
#include "preload/state/choices.h"
#include "preload/state/descriptor.h"
#include "preload/state/tracking.h"
#include "preload/stream/fault.h"
#include "preload/stream/relayed.h"
#include "preload/stream/sender.h"

/* The descriptor was closed behind our back, as fclose does, and is now something else. */
static ssize_t unless_stale(int fd, const struct sock *sock, ssize_t result)
{
    if ((result != -ENOTSOCK && result != -EBADF) || table_get(fd) != &sock->object)
        return result;
    if (process_is_sandboxed() || socket_cookie(fd) != 0)
        return result;
    if (!process_is_vfork_child())
        descriptor_forget(fd);
    return PASS;
}

static bool is_nonblocking(const struct sock *sock, int flags)
{
    return (flags & MSG_DONTWAIT) || sock->shared->flags.nonblocking;
}

static ssize_t error_or_pass(struct sock *sock)
{
    int error = sock_take_error(sock);

    return error ? -error : PASS;
}

/*
 * We have not connected it, but another holder or thread may have, or may be about to. So where
 * plaintext is forbidden the kernel is not asked, and the call fails as if nobody had.
 */
static bool is_withheld(const struct sock *sock, int fd)
{
    return choices_require_encryption(&sock->shared->choices) &&
           sock_phase(sock) != PHASE_ORDINARY && (process_is_sandboxed() || !given_is_exempt(fd));
}

static ssize_t receive_unframed(struct sock *sock, int fd)
{
    ssize_t result = error_or_pass(sock);

    if (result != PASS || !is_withheld(sock, fd))
        return result;
    return sock_phase(sock) == PHASE_FAILED ? 0 : -ENOTCONN;
}

static ssize_t send_unframed(const struct sending *call)
{
    if (call->options.size > 0)
        return -EOPNOTSUPP;
    if (!is_withheld(call->sock, call->fd))
        return PASS;
    signals_raise_pipe(call->flags);
    return -EPIPE;
}

static ssize_t receive(struct receiving *call)
{
    struct sock *sock = call->sock;
    const struct shared_socket *shared = sock->shared;

    if (phase_is_pending(sock_catch_up(sock))) {
        int result =
            handshake_wait(sock, call->fd, &call->sleeper, is_nonblocking(sock, call->flags));

        if (result < 0)
            return result;
    }
    if (sock_phase(sock) != PHASE_UPGRADED)
        return receive_unframed(sock, call->fd);
    /* A kept error comes after any payload that is still queued. */
    return shared->receiver.bare && !shared->status.error && !sock_is_relayed(sock)
               ? PASS
               : stream_receive(call);
}

ssize_t io_receive(struct receiving *call)
{
    pthread_testcancel();
    call->sock = sock_hold(call->fd);
    if (!call->sock)
        return PASS;
    call->sleeper = sleeper_begin(SO_RCVTIMEO);

    ssize_t result = receive(call);
    if (call->message && result >= 0)
        ancillary_attach_options(call);
    result = unless_stale(call->fd, call->sock, result);
    sock_release(call->sock);
    return result;
}

RARE static ssize_t receive_urgent(int fd, struct msghdr *message, int flags)
{
    struct sock *sock = sock_hold(fd);
    ssize_t result = PASS;

    if (!sock)
        return PASS;
    if (handshake_refresh(sock, fd) != PHASE_UPGRADED)
        result = is_withheld(sock, fd) ? -EINVAL : PASS;
    else if (!sock->shared->receiver.bare)
        result = stream_receive_urgent(sock, fd, message, flags);
    sock_release(sock);
    return result;
}

ssize_t io_recvmsg(int fd, struct msghdr *message, int flags)
{
    ssize_t size = message ? span_measure(message->msg_iov, message->msg_iovlen) : -EFAULT;

    if (size < 0 || (flags & MSG_ERRQUEUE))
        return PASS;
    if (flags & MSG_OOB)
        return receive_urgent(fd, message, flags);

    struct msghdr returned = {.msg_control = message->msg_control};
    struct receiving call = {
        .fd = fd,
        .flags = flags,
        .size = (size_t)size,
        .into = {message->msg_iov, message->msg_iovlen, 0},
        .message = message->msg_control ? &returned : NULL,
        .control_capacity = message->msg_controllen,
    };
    ssize_t result = io_receive(&call);
    if (result >= 0) {
        message->msg_namelen = message->msg_name ? 0 : message->msg_namelen;
        message->msg_controllen = returned.msg_controllen;
        message->msg_flags = returned.msg_flags | (flags & MSG_CMSG_CLOEXEC);
    }
    return result;
}

ssize_t io_readv(int fd, const struct iovec *pieces, int count, int flags)
{
    ssize_t size = span_measure(pieces, (size_t)count);
    struct receiving call = {
        .fd = fd, .flags = flags, .size = (size_t)size, .into = {pieces, (size_t)count, 0}};

    return size <= 0 ? PASS : io_receive(&call);
}

/* The rest of a call whose first octets went with the handshake, if that ended in plain TCP. */
RARE static ssize_t send_rest_plainly(struct sending *call)
{
    while (call->done < call->size) {
        struct iovec pieces[SPAN_PIECES_MAX];
        struct msghdr message = {.msg_iov = pieces, .msg_iovlen = SPAN_PIECES_MAX};
        size_t size = span_take(&call->from, SIZE_MAX, pieces, &message.msg_iovlen);
        ssize_t sent =
            CAUGHT(REAL(sendmsg)(call->fd, &message, (call->flags & ~MSG_FASTOPEN) | MSG_NOSIGNAL));

        call->done += sent > 0 ? (size_t)sent : 0;
        if (sent != (ssize_t)size)
            break;
    }
    return (ssize_t)call->done;
}

static ssize_t send_after_handshake(struct sending *call)
{
    struct sock *sock = call->sock;
    bool has_content = call->size > 0 || sending_has_options(call);

    if (call->done > 0 && sock_phase(sock) != PHASE_UPGRADED)
        return sock->shared->status.error ? (ssize_t)call->done : send_rest_plainly(call);

    int error = call->done == 0 ? sock_take_error(sock) : 0;
    if (error)
        return -error;
    if (sock_phase(sock) != PHASE_UPGRADED)
        return send_unframed(call);
    if (call->done == 0 && call->options.size == 0 &&
        ((sock->shared->sender.bare && !sock_is_relayed(sock)) || !has_content))
        return PASS;
    return stream_send(call);
}

static ssize_t send_any(struct sending *call)
{
    struct sock *sock = call->sock;

    if (!phase_is_pending(sock_catch_up(sock)))
        return send_after_handshake(call);
    if (!call->file && call->options.size == 0 && !(call->flags & MSG_OOB) &&
        !span_is_null(call->from, call->size))
        call->done = handshake_release(sock, &call->from, call->size);
    if (process_is_exiting())
        handshake_finish(sock, call->fd);
    if (call->done > 0 && call->done == call->size && !(call->flags & MSG_FASTOPEN))
        return (ssize_t)call->done;

    call->sleeper.progressed = call->done > 0;
    int result = handshake_wait(sock, call->fd, &call->sleeper, is_nonblocking(sock, call->flags));
    if (result < 0)
        return call->done > 0 ? (ssize_t)call->done : result;
    /* This call is the connect, too. */
    if ((call->flags & MSG_FASTOPEN) && sock_phase(sock) == PHASE_FAILED) {
        int error = sock_take_error(sock);

        return error ? -error : -ECONNABORTED;
    }
    return send_after_handshake(call);
}

ssize_t io_send(struct sending *call, const struct sockaddr *address, socklen_t size)
{
    ssize_t result = 0;

    pthread_testcancel();
    call->sock = sock_hold(call->fd);
    if (!call->sock)
        return PASS;
    call->sleeper = sleeper_begin(SO_SNDTIMEO);
    if ((call->flags & MSG_FASTOPEN) && address)
        result = sock_connect(call->sock, call->fd, address, size, true);
    else if ((call->flags & MSG_FASTOPEN) && sock_phase(call->sock) == PHASE_UPGRADED)
        result = -EISCONN;
    if (result == 0)
        result = send_any(call);
    result = unless_stale(call->fd, call->sock, result);
    sock_release(call->sock);
    return result;
}

ssize_t io_sendmsg(int fd, const struct msghdr *message, int flags)
{
    ssize_t size = message ? span_measure(message->msg_iov, message->msg_iovlen) : -EFAULT;
    uint8_t *options = NULL;

    if (size < 0)
        return PASS;

    struct sending call = {
        .fd = fd,
        .flags = flags,
        .size = (size_t)size,
        .from = {message->msg_iov, message->msg_iovlen, 0},
    };
    ssize_t result =
        message->msg_controllen ? ancillary_detach_options(&call, message, &options) : 0;
    if (result == 0) /* the kernel cuts a longer name short, where connect would refuse it */
        result = io_send(&call, message->msg_name,
                         size_min(message->msg_namelen, sizeof(struct sockaddr_storage)));
    scratch_give(options);
    return result;
}

FLAT ssize_t io_writev(int fd, const struct iovec *pieces, int count, int flags)
{
    ssize_t size = span_measure(pieces, (size_t)count);
    struct sending call = {
        .fd = fd, .flags = flags, .size = (size_t)size, .from = {pieces, (size_t)count, 0}};

    return size < 0 ? PASS : io_send(&call, NULL, 0);
}

static int shut_down(struct sock *sock, int fd, int how)
{
    const struct shared_socket *shared = sock->shared;

    if (phase_is_pending(handshake_refresh(sock, fd))) {
        if (!shared->handshake.said_connected) {
            handshake_abort(sock, fd);
            return 0;
        }
        handshake_finish(sock, fd);
    }
    if (sock_phase(sock) == PHASE_UPGRADED && how != SHUT_RD) {
        relays_drain(sock, fd);
        stream_finish_sending(sock, fd);
    }
    if (sock_phase(sock) == PHASE_UPGRADED && how != SHUT_WR)
        stream_note_end(sock);
    if (sock_phase(sock) == PHASE_LISTENING && how != SHUT_WR) {
        sock->listener.retry_at = NEVER;
        sock_set_companion(sock, -1);
    }
    return PASS;
}

int io_shutdown(int fd, int how)
{
    struct sock *sock = how >= SHUT_RD && how <= SHUT_RDWR ? sock_hold(fd) : NULL;

    if (!sock)
        return PASS;

    int result = shut_down(sock, fd, how);
    sock_release(sock);
    return result;
}
