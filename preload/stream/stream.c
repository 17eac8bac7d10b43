#include "preload/stream/stream.h"

#include "preload/state/left_keys.h"
#include "preload/state/log.h"
#include "preload/stream/encryption.h"
#include "preload/stream/fault.h"
#include "preload/stream/holders.h"
#include "preload/stream/lock.h"
#include "preload/stream/peer_options.h"
#include "preload/stream/read.h"
#include "preload/stream/receiver.h"
#include "preload/stream/record_peek.h"
#include "preload/stream/sender.h"
#include "preload/stream/switching.h"

#include <string.h>

/* Whatever the reply says, no octet of an encrypted connection goes round its records. */
static void start_encrypted(struct sock *sock, int fd, const char *event,
                            const struct control_reply *reply, const uint8_t *options)
{
    uint8_t *part = (uint8_t *)options + reply->prefix_size + reply->suffix_size;
    bool asked_to_switch = reply->received.switch_message == SWITCH_REQUEST &&
                           reply->sent.switch_message != SWITCH_REFUSE;
    bool has_keys = encryption_start(sock, (const struct encryption_reply *)part);

    explicit_bzero(part, sizeof(struct encryption_reply));
    left_keys_put(sock);
    log_encrypted(event, sock->shared, &sock_encryption(sock)->session.peer);
    peer_options_keep(sock, options, reply->prefix_size, reply->suffix_size);
    receiver_start(
        sock, fd,
        &(struct stream_start){.switch_message = asked_to_switch ? SWITCH_REQUEST : SWITCH_NONE});
    sender_start(sock, fd, &(struct stream_start){0});
    if (!has_keys) {
        receiver_lose_place(sock);
        stream_reset(sock, fd, FRAMING_STATE_LOST);
    }
}

void stream_start(struct sock *sock, int fd, const char *event, const struct control_reply *reply,
                  const uint8_t *options)
{
    sock_set_reason(sock, REASON_NONE);
    switching_start(sock);
    if (reply->type == REPLY_ENCRYPTED) {
        start_encrypted(sock, fd, event, reply, options);
    } else {
        log_outcome(event, sock->shared, REASON_NONE, 0);
        peer_options_keep(sock, options, reply->prefix_size, reply->suffix_size);
        receiver_start(sock, fd, &reply->received);
        sender_start(sock, fd, &reply->sent);
    }
    sock_set_phase(sock, PHASE_UPGRADED);
}

static bool is_last_holder(struct sock *sock, int fd)
{
    sender_lock(sock, fd);
    bool last = holders_leave(sock, fd);
    sock_unlock(sock, LOCK_SENDER);
    return last;
}

void stream_closing_duplicate(struct sock *sock, int fd)
{
    if (!peer_wants_end(sock))
        return;
    sender_lock(sock, fd);
    holders_pause(sock);
    sock_unlock(sock, LOCK_SENDER);
}

void stream_closing(struct sock *sock, int fd)
{
    if (peer_wants_end(sock) && is_last_holder(sock, fd))
        stream_finish_sending(sock, fd);
    else
        stream_drain(sock, fd);
    if (sock->shared->receiver.bare)
        return;

    /* Unread octets make close reset the connection, and these are not the program's doing. */
    receiver_lock(sock, fd);
    receiver_drop_options(sock, !sock_is_shared(sock));
    if (!sock->shared->encrypted || !sock_is_shared(sock) ||
        record_peek_finds_only_framing(sock, fd))
        stream_keep_error(sock, read_up_to_payload(sock, fd));
    receiver_drop_options(sock, false);
    sock_unlock(sock, LOCK_RECEIVER);
}

void stream_abandon(struct sock *sock, int fd)
{
    receiver_lock(sock, fd);
    receiver_release(sock, fd);
    keys_wipe(sock->keys);
    sock_set_reason(sock, REASON_UNSUPPORTED_SOCKET);
    sock_set_phase(sock, PHASE_ORDINARY);
    sock_unlock(sock, LOCK_RECEIVER);
}
