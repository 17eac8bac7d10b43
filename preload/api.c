#include "preload/api.h"

#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/io.h"
#include "preload/open/listener.h"
#include "preload/store.h"
#include "preload/stream/intake.h"
#include "preload/stream/peek.h"
#include "preload/stream/queue.h"
#include "preload/stream/stream.h"

#include <inspace.h>
#include <limits.h>
#include <string.h>

/* The options that are one small number. */
static const struct number {
    uint8_t offset; /* within struct choices */
    uint8_t max;    /* 0 where there is no such option */
    bool early;
} numbers[] = {
    [INSPACE_MODE] = {offsetof(struct choices, mode), INSPACE_MODE_OFF, false},
    [INSPACE_HANDSHAKE] = {offsetof(struct choices, handshake), INSPACE_HANDSHAKE_EXPLICIT, true},
    [INSPACE_PREFER] = {offsetof(struct choices, prefer), INSPACE_PREFER_SPACE, true},
    [INSPACE_LAYOUT] = {offsetof(struct choices, layout), INSPACE_LAYOUT_TAIL, true},
    [INSPACE_REQUIRE] = {offsetof(struct choices, require), true, true},
    [INSPACE_RECEIVE] = {offsetof(struct choices, wants_options), true, false},
    [INSPACE_KEEP_FRAMED] = {offsetof(struct choices, keep_framed), true, false},
};

static const struct number *find_number(int name)
{
    return (size_t)name < sizeof numbers / sizeof *numbers && numbers[name].max ? &numbers[name]
                                                                                : NULL;
}

static uint8_t *number_in(const struct sock *sock, const struct number *number)
{
    return (uint8_t *)&sock->shared->choices + number->offset;
}

static bool is_early(const struct sock *sock)
{
    return sock_phase(sock) == PHASE_FRESH || sock_phase(sock) == PHASE_LISTENING;
}

static int set_number(struct sock *sock, int name, struct bytes value)
{
    struct shared_socket *shared = sock->shared;
    const struct number *number = find_number(name);
    unsigned chosen;

    if (!number)
        return -ENOPROTOOPT;
    if (value.size < sizeof chosen)
        return -EINVAL;
    memcpy(&chosen, value.data, sizeof chosen);
    if (chosen > number->max)
        return -EINVAL;
    if (number->early && !is_early(sock))
        return -EISCONN;

    *number_in(sock, number) = (uint8_t)chosen;
    shared->mode_switch.keep_framed = shared->choices.keep_framed;
    if (name == INSPACE_MODE) {
        shared->choices.explicitly = chosen != INSPACE_MODE_OFF;
        shared->mode_switch.wanted = chosen >= INSPACE_MODE_HANDSHAKE;
    }
    return 0;
}

static int check_list(struct bytes list)
{
    if (list.size > OPTIONS_MAX_SIZE)
        return -EMSGSIZE;
    return options_check_inner(list) ? -EINVAL : 0;
}

static int set_list(struct sock *sock, int name, struct bytes list)
{
    struct shared_socket *shared = sock->shared;
    bool prefix = name == INSPACE_PREFIX;
    int result = is_early(sock) ? check_list(list) : -EISCONN;

    if (result < 0)
        return result;
    if (!store_write(sock, prefix ? SHELF_OWN_PREFIX : SHELF_OWN_SUFFIX, 0, list))
        return -ENOBUFS;
    *(prefix ? &shared->own_prefix_size : &shared->own_suffix_size) = (uint16_t)list.size;
    shared->has_own_suffix |= !prefix;
    return 0;
}

static int send_list(const struct sock *sock, int fd, struct bytes list)
{
    struct sending call = {.fd = fd, .flags = MSG_NOSIGNAL, .options = list};
    int result = is_early(sock) ? -ENOTCONN : check_list(list);

    return result < 0 || list.size == 0 ? result : (int)io_send(&call, NULL, 0);
}

int api_set(struct sock *sock, int fd, int name, const void *value, socklen_t size)
{
    struct bytes given = {value, size};

    if (size > 0 && !value)
        return -EFAULT;
    sock_refresh(sock, fd);
    if (name == INSPACE_SEND)
        return send_list(sock, fd, given);

    shared_lock(&sock->shared->receiver.lock);
    int result = name == INSPACE_PREFIX || name == INSPACE_SUFFIX ? set_list(sock, name, given)
                                                                  : set_number(sock, name, given);
    shared_unlock(&sock->shared->receiver.lock);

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

static struct inspace_info describe(const struct shared_socket *shared, enum phase phase)
{
    struct inspace_info info = {.state = INSPACE_STATE_UNCONNECTED};

    if (phase == PHASE_DEFERRED || phase == PHASE_CONNECTING) {
        info.state = INSPACE_STATE_CONNECTING;
    } else if (phase == PHASE_UPGRADED) {
        info.state = INSPACE_STATE_UPGRADED;
        info.flags = (shared->sender.framer.last_frame ? 0 : INSPACE_SENDS_FRAMES) |
                     (shared->receiver.bare ? 0 : INSPACE_RECEIVES_FRAMES);
    } else {
        if (phase != PHASE_FRESH && phase != PHASE_FAILED)
            info.state = phase == PHASE_LISTENING && !shared->reason ? INSPACE_STATE_LISTENING
                                                                     : INSPACE_STATE_ORDINARY;
        strncpy(info.reason, reason_name(shared->reason), sizeof info.reason - 1);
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
    *size = peer ? (prefix ? shared->peer_prefix_size : shared->peer_suffix_size)
                 : (prefix ? shared->own_prefix_size : shared->own_suffix_size);
    if (*size > room)
        return -ERANGE;

    bool read =
        peer ? stream_peer_options(sock, prefix ? 0 : shared->peer_prefix_size, value, *size)
             : store_read(sock, prefix ? SHELF_OWN_PREFIX : SHELF_OWN_SUFFIX, 0, value, *size);
    return read ? 0 : -ENOBUFS;
}

/* Under the receiver's lock. */
static enum option_outlook fetch_options(struct sock *sock, int fd)
{
    const struct shared_receiver *receiver = &sock->shared->receiver;
    ssize_t result = 1;

    if (receiver->queue_size == 0 && !receiver->bare) {
        low_water_reset(sock, fd);
        result = intake_skim(sock, fd);
        intake_keep_error(sock, result);
    }
    if (receiver->queue_size > 0)
        return OPTION_QUEUED;
    return result == -EAGAIN ? OPTION_MAY_ARRIVE : OPTION_BEHIND_PAYLOAD;
}

enum option_outlook api_option_outlook(struct sock *sock, int fd)
{
    receiver_lock(sock, fd);
    enum option_outlook outlook = fetch_options(sock, fd);
    shared_unlock(&sock->shared->receiver.lock);
    return outlook;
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

    receiver_lock(sock, fd);
    bool found = fetch_options(sock, fd) == OPTION_QUEUED && queue_pop(sock, &option);
    shared_unlock(&sock->shared->receiver.lock);
    return found ? give(&option, sizeof option, value, size) : -EAGAIN;
}

int api_get(struct sock *sock, int fd, int name, void *value, socklen_t *size)
{
    const struct number *number = find_number(name);
    enum phase phase = sock_refresh(sock, fd);

    if (!size || (*size > 0 && !value))
        return -EFAULT;
    if (*size > INT_MAX)
        return -EINVAL;
    if (number)
        return give(&(int){*number_in(sock, number)}, sizeof(int), value, size);
    if (name == INSPACE_INFO) {
        struct inspace_info info = describe(sock->shared, phase);

        return give(&info, sizeof info, value, size);
    }
    if (name >= INSPACE_PREFIX && name <= INSPACE_PEER_SUFFIX)
        return get_list(sock, name, value, size);
    return name == INSPACE_NEXT ? get_next(sock, fd, value, size) : -ENOPROTOOPT;
}

static int add_list(struct sending *call, const struct cmsghdr *header, uint8_t **scratch)
{
    struct bytes list = {CMSG_DATA(header), header->cmsg_len - CMSG_LEN(0)};
    int result = header->cmsg_type == INSPACE_SEND ? check_list(list) : -EINVAL;

    if (result < 0)
        return result;
    if (call->options.size + list.size > OPTIONS_MAX_SIZE)
        return -EMSGSIZE;
    if (!*scratch)
        *scratch = scratch_take(OPTIONS_MAX_SIZE);
    if (!*scratch)
        return -ENOMEM;
    bytes_put(*scratch + call->options.size, list);
    call->options = (struct bytes){*scratch, call->options.size + list.size};
    return 0;
}

int api_detach_options(struct sending *call, const struct msghdr *message, uint8_t **scratch)
{
    const char *end = (const char *)message->msg_control + message->msg_controllen;

    if (!message->msg_control)
        return -EFAULT;
    for (struct cmsghdr *header = CMSG_FIRSTHDR(message); header;
         header = CMSG_NXTHDR((struct msghdr *)message, header)) {
        int result = 0;

        if (header->cmsg_len < CMSG_LEN(0) || header->cmsg_len > (size_t)(end - (char *)header))
            return -EINVAL;
        if (header->cmsg_level == SOL_INSPACE)
            result = add_list(call, header, scratch);
        else /* The kernel skips ours. */
            call->control = (struct iovec){message->msg_control, message->msg_controllen};
        if (result < 0)
            return result;
    }
    return 0;
}

void api_attach_options(struct receiving *call)
{
    struct msghdr *message = call->message;
    struct inspace_option option;
    struct cmsghdr header = {CMSG_LEN(sizeof option), SOL_INSPACE, INSPACE_NEXT};

    if ((call->flags & MSG_PEEK) || call->sock->shared->receiver.queue_size == 0)
        return;
    receiver_lock(call->sock, call->fd);
    while (message->msg_controllen + CMSG_SPACE(sizeof option) <= call->control_capacity &&
           queue_pop(call->sock, &option)) {
        char *at = (char *)message->msg_control + message->msg_controllen;

        memcpy(at, &header, sizeof header);
        memcpy(at + CMSG_LEN(0), &option, sizeof option);
        message->msg_controllen += CMSG_SPACE(sizeof option);
    }
    shared_unlock(&call->sock->shared->receiver.lock);
}
