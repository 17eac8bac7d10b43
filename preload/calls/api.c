#include "preload/calls/api.h"

#include "preload/calls/ancillary.h"
#include "preload/calls/io.h"
#include "preload/open/direct.h"
#include "preload/open/handshake.h"
#include "preload/open/listener.h"
#include "preload/state/choices.h"
#include "preload/state/store.h"
#include "preload/stream/peer_options.h"
#include "preload/stream/switching.h"
#include "proto/crypto/record.h"

#include <inspace.h>
#include <limits.h>
#include <string.h>

static int set_list(struct sock *sock, int name, struct bytes list)
{
    int result = sock_is_early(sock) ? check_option_list(list) : -EISCONN;

    return result < 0 ? result : choices_set_options(sock, name == INSPACE_PREFIX, list);
}

static int set_number(struct sock *sock, int name, struct bytes value)
{
    int result = choices_set_number(sock, name, value);

    if (result == 0)
        switching_follow_choices(sock, name == INSPACE_MODE);
    return result;
}

static int check_encrypted(const struct sock *sock)
{
    if (sock_phase(sock) != PHASE_UPGRADED && sock_phase(sock) != PHASE_ORDINARY)
        return -ENOTCONN;
    return sock_phase(sock) == PHASE_UPGRADED && sock->shared->encrypted ? 0 : -ENOKEY;
}

static int send_list(const struct sock *sock, int fd, struct bytes list)
{
    struct sending call = {.fd = fd, .flags = MSG_NOSIGNAL, .options = list};
    int result = sock_is_early(sock) ? -ENOTCONN : check_option_list(list);

    return result < 0 || list.size == 0 ? result : (int)io_send(&call, NULL, 0);
}

static int rekey(const struct sock *sock, int fd)
{
    struct sending call = {.fd = fd, .flags = MSG_NOSIGNAL, .signals = RECORD_REKEY};
    int result = check_encrypted(sock);

    return result < 0 ? result : (int)io_send(&call, NULL, 0);
}

int api_set(struct sock *sock, int fd, int name, const void *value, socklen_t size)
{
    struct bytes given = {value, size};

    if (size > 0 && !value)
        return -EFAULT;
    handshake_refresh(sock, fd);
    if (name == INSPACE_SEND)
        return send_list(sock, fd, given);
    if (name == INSPACE_REKEY)
        return rekey(sock, fd);

    sock_lock(sock, LOCK_RECEIVER);
    int result = name == INSPACE_PREFIX || name == INSPACE_SUFFIX ? set_list(sock, name, given)
                                                                  : set_number(sock, name, given);
    sock_unlock(sock, LOCK_RECEIVER);

    if (result == 0 && sock_phase(sock) == PHASE_LISTENING && name != INSPACE_RECEIVE)
        listener_register(sock, fd, true);
    return result;
}

/* Structures may grow, so the caller gets as much as it has room for. */
static int give(const void *from, size_t from_size, void *value, socklen_t *size)
{
    *size = (socklen_t)size_min(*size, from_size);
    bytes_put(value, (struct bytes){from, *size});
    return 0;
}

static struct inspace_info describe(const struct sock *sock, enum phase phase)
{
    const struct shared_socket *shared = sock->shared;
    struct inspace_info info = {.state = INSPACE_STATE_UNCONNECTED};

    if (phase == PHASE_DEFERRED || phase == PHASE_CONNECTING || direct_is_under_way(shared)) {
        info.state = INSPACE_STATE_CONNECTING;
    } else if (phase == PHASE_UPGRADED) {
        info.state = INSPACE_STATE_UPGRADED;
        info.flags = (shared->sender.framer.last_frame ? 0 : INSPACE_SENDS_FRAMES) |
                     (shared->receiver.bare ? 0 : INSPACE_RECEIVES_FRAMES);
        if (shared->encrypted)
            info.flags |=
                INSPACE_ENCRYPTED |
                (sock_encryption(sock)->session.peer.post_quantum ? INSPACE_POST_QUANTUM : 0);
    } else {
        if (phase != PHASE_FRESH && phase != PHASE_FAILED)
            info.state = phase == PHASE_LISTENING && !shared->status.reason
                             ? INSPACE_STATE_LISTENING
                             : INSPACE_STATE_ORDINARY;
        strncpy(info.reason, reason_name(shared->status.reason), sizeof info.reason - 1);
    }
    return info;
}

static int get_list(const struct sock *sock, int name, void *value, socklen_t *size)
{
    const struct shared_socket *shared = sock->shared;
    bool peer = name == INSPACE_PEER_PREFIX || name == INSPACE_PEER_SUFFIX;
    bool prefix = name == INSPACE_PREFIX || name == INSPACE_PEER_PREFIX;
    socklen_t room = *size;

    if (peer && sock_phase(sock) != PHASE_UPGRADED)
        return sock_phase(sock) == PHASE_ORDINARY ? -EOPNOTSUPP : -ENOTCONN;
    *size = peer ? (prefix ? shared->peer_options.prefix_size : shared->peer_options.suffix_size)
                 : (prefix ? shared->local_options.prefix_size : shared->local_options.suffix_size);
    if (*size > room)
        return -ERANGE;

    bool read =
        peer ? peer_options_read(sock, prefix ? 0 : shared->peer_options.prefix_size, value, *size)
             : store_read(sock, prefix ? STORE_OWN_PREFIX : STORE_OWN_SUFFIX, 0, value, *size);
    return read ? 0 : -ENOBUFS;
}

/* Part of a key or a name would pass for another, so there it is all or nothing. */
static int give_whole(struct bytes from, void *value, socklen_t *size)
{
    socklen_t room = *size;

    *size = (socklen_t)from.size;
    if (from.size > room)
        return -ERANGE;
    bytes_put(value, from);
    return 0;
}

static int give_string(const char *text, size_t most, void *value, socklen_t *size)
{
    struct bytes string = {(const uint8_t *)text, strnlen(text, most - 1) + 1};
    int result = give_whole(string, value, size);

    if (result == 0)
        ((char *)value)[string.size - 1] = '\0';
    return result;
}

static int get_identity(const struct shared_session *session, int name, void *value,
                        socklen_t *size)
{
    const struct peer_identity *peer = &session->peer;

    if (name == INSPACE_PEER_NAME)
        return give_string(peer->name, sizeof peer->name, value, size);
    if (name == INSPACE_PEER_USER)
        return give_string(peer->user, sizeof peer->user, value, size);
    return give_whole(name == INSPACE_PEER_KEY ? (struct bytes){peer->key, sizeof peer->key}
                                               : (struct bytes){session->id, sizeof session->id},
                      value, size);
}

static int get_next(struct sock *sock, int fd, void *value, socklen_t *size)
{
    struct inspace_option option;

    if (phase_is_pending(sock_phase(sock)))
        return -EAGAIN;
    if (sock_phase(sock) != PHASE_UPGRADED)
        return sock_phase(sock) == PHASE_ORDINARY ? -EOPNOTSUPP : -ENOTCONN;
    if (*size < sizeof option || !sock->shared->choices.wants_options)
        return -EINVAL;

    return stream_next_option(sock, fd, &option) ? give(&option, sizeof option, value, size)
                                                 : -EAGAIN;
}

int api_get(struct sock *sock, int fd, int name, void *value, socklen_t *size)
{
    enum phase phase = handshake_refresh(sock, fd);
    int number = choices_get_number(sock, name);

    if (!size || (*size > 0 && !value))
        return -EFAULT;
    if (*size > INT_MAX)
        return -EINVAL;
    if (number >= 0)
        return give(&number, sizeof number, value, size);
    if (name == INSPACE_INFO) {
        struct inspace_info info = describe(sock, phase);

        return give(&info, sizeof info, value, size);
    }
    if (name >= INSPACE_PREFIX && name <= INSPACE_PEER_SUFFIX)
        return get_list(sock, name, value, size);
    if (name >= INSPACE_PEER_KEY && name <= INSPACE_SESSION_ID) {
        int result = check_encrypted(sock);

        return result < 0 ? result
                          : get_identity(&sock_encryption(sock)->session, name, value, size);
    }
    return name == INSPACE_NEXT ? get_next(sock, fd, value, size) : -ENOPROTOOPT;
}
