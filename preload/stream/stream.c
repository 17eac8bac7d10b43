#include "preload/stream/stream.h"

#include "preload/state/log.h"
#include "preload/stream/fault.h"
#include "preload/stream/lock.h"
#include "preload/stream/peer_options.h"
#include "preload/stream/receiver.h"
#include "preload/stream/sender.h"
#include "preload/stream/switching.h"

void stream_start(struct sock *sock, int fd, const char *event, const struct control_reply *reply,
                  const uint8_t *options)
{
    sock_set_reason(sock, REASON_NONE);
    switching_start(sock);
    log_outcome(event, sock->shared, REASON_NONE, 0);
    peer_options_keep(sock, options, reply->prefix_size, reply->suffix_size);
    receiver_start(sock, fd, &reply->received);
    sender_start(sock, fd, &reply->sent);
    sock_set_phase(sock, PHASE_UPGRADED);
}

void stream_closing(struct sock *sock, int fd)
{
    stream_finish_sending(sock, fd);
    if (sock->shared->receiver.bare)
        return;

    /* Unread octets make close reset the connection, and these are not the program's doing. */
    receiver_lock(sock, fd);
    stream_keep_error(sock, receiver_skim_to_close(sock, fd));
    sock_unlock(sock, LOCK_RECEIVER);
}

void stream_abandon(struct sock *sock, int fd)
{
    receiver_lock(sock, fd);
    receiver_release(sock, fd);
    sock_set_reason(sock, REASON_UNSUPPORTED_SOCKET);
    sock_set_phase(sock, PHASE_ORDINARY);
    sock_unlock(sock, LOCK_RECEIVER);
}
