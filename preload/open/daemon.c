#include "preload/open/daemon.h"

#include "preload/base/lock.h"
#include "preload/base/memory.h"
#include "preload/base/message.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/state/config.h"
#include "preload/state/descriptor.h"
#include "preload/state/ends.h"
#include "preload/state/log.h"
#include "preload/state/store.h"

#include <fcntl.h>
#include <limits.h>
#include <linux/sockios.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/un.h>

enum {
    BUSY_WAIT_MS = 50, /* for room in the session, when calls come faster than the daemon reads */
    PASSWD_SIZE_MAX = 1 << 20,
};

static struct object session;
static bool fell_silent;

/* getpwnam would load modules and allocate. A system user is in the file. */
static bool is_daemon_user(uid_t uid)
{
    static const char entry[] = "\ninspace:x:";
    char *text = scratch_take(PASSWD_SIZE_MAX);
    int fd = (int)kernel(openat, AT_FDCWD, "/etc/passwd", O_RDONLY | O_CLOEXEC);
    long size = text ? kernel(read, fd, stpcpy(text, "\n"), PASSWD_SIZE_MAX - 1) : -1;
    const char *digit = NULL;
    uid_t found = 0;

    if (size > 0) {
        text[size] = '\0'; /* in place of the last newline */
        digit = strstr(text, entry);
    }
    for (digit = digit ? digit + strlen(entry) : ""; *digit >= '0' && *digit <= '9'; digit++)
        found = found * 10 + (uid_t)(*digit - '0');
    kernel(close, fd);
    scratch_give(text);
    return found == uid;
}

bool daemon_is_trusted(uid_t uid)
{
    return uid == 0 || uid == kernel(geteuid, 0) || is_daemon_user(uid);
}

static enum reason reason_for(long error)
{
    switch (-error) {
    case EACCES:
    case EPERM:
        return REASON_NO_PERMISSION;
    case EAGAIN:
        return REASON_DAEMON_FULL;
    case EMFILE:
    case ENFILE:
    case ENOMEM:
    case ENOBUFS:
    case ETOOMANYREFS:
        return REASON_NO_RESOURCES;
    default:
        return REASON_NO_DAEMON;
    }
}

static enum reason introduce(int fd)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    struct ucred daemon;
    socklen_t size = sizeof daemon;

    memcpy(address.sun_path, settings.socket, sizeof settings.socket);
    long result = kernel(connect, fd, &address, sizeof(struct sockaddr_un));
    if (result < 0)
        return reason_for(result);
    if (kernel(getsockopt, fd, SOL_SOCKET, SO_PEERCRED, &daemon, &size) < 0 ||
        !daemon_is_trusted(daemon.uid))
        return REASON_UNTRUSTED_DAEMON;
    socket_set(fd, SOL_SOCKET, SO_SNDBUF, INT_MAX / 2);
    return REASON_NONE;
}

static enum reason open_session(void)
{
    int fd = (int)kernel(socket, AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    enum reason reason = fd < 0 ? REASON_NO_RESOURCES : introduce(fd);

    private_close(&session);
    fell_silent = false;
    if (!reason)
        return private_open(&session, OBJECT_PRIVATE, private_raise(fd)) ? REASON_NONE
                                                                         : REASON_NO_RESOURCES;
    kernel(close, fd);
    if (reason != REASON_NO_RESOURCES)
        warn_of_daemon(reason, settings.socket);
    return reason;
}

enum reason daemon_hung_up(void)
{
    struct control_reply refusal;
    long size;

    if (process_is_sandboxed())
        return REASON_NONE;
    process_lock();
    do /* as in daemon_read_reply */
        size = kernel(recvfrom, private_fd(&session), &refusal, sizeof refusal,
                      MSG_PEEK | MSG_DONTWAIT);
    while (size == -ECONNRESET);
    process_unlock();

    if (size == sizeof refusal)
        return refusal.reason;
    return size == 0 ? REASON_NO_DAEMON : REASON_NONE;
}

static long send_message(int to, struct iovec head, struct bytes data, int attached)
{
    return message_send(
        to, &(struct message){{head, {(void *)data.data, data.size}}, attached >= 0, {attached}});
}

static enum reason send_on_session(struct iovec head, struct bytes data, int attached)
{
    int fd = private_fd(&session);

    /* A stopped daemon costs one wait, not one for each connection. */
    fell_silent = fell_silent && socket_query(fd, SIOCOUTQ) > 0;
    if (fell_silent)
        return REASON_DAEMON_SILENT;

    long result = fd < 0 ? -ENOTCONN : send_message(fd, head, data, attached);
    if (result == -EAGAIN) {
        poll_until(fd, POLLOUT, deadline_after_ms(BUSY_WAIT_MS));
        result = send_message(fd, head, data, attached);
        fell_silent = result == -EAGAIN;
    }
    return result < 0 ? reason_for(result) : REASON_NONE;
}

/* A listener's queue still leads to the daemon after the process has dropped its privileges. */
static enum reason send_call(const struct sock *sock, int request)
{
    struct control_message message = {.version = CONTROL_VERSION,
                                      .type = CONTROL_CALL,
                                      .socket_cookie = sock->shared->ends.cookie};
    struct iovec head = {&message, sizeof message};
    struct bytes nothing = {0};

    if (sock_phase(sock) == PHASE_LISTENING && private_fd(&sock->companion) >= 0 &&
        send_message(private_fd(&sock->companion), head, nothing, request) > 0)
        return REASON_NONE;

    process_lock();
    enum reason reason = send_on_session(head, nothing, request);
    if (reason == REASON_NO_DAEMON) {
        reason = open_session();
        if (!reason)
            reason = send_on_session(head, nothing, request);
        if (reason == REASON_NO_DAEMON && daemon_hung_up() == REASON_DAEMON_FULL)
            reason = REASON_DAEMON_FULL;
    }
    process_unlock();
    return reason;
}

struct control_request daemon_request(const struct sock *sock, enum request_type type)
{
    const struct choices *choices = &sock->shared->choices;

    return (struct control_request){
        .type = type,
        .flags = (choices->keep_framed ? REQUEST_KEEPS_FRAMES : 0) |
                 (choices->explicitly ? REQUEST_EXPLICITLY : 0) |
                 (choices->has_max_segment ? REQUEST_HAS_MAX_SEGMENT : 0),
        .mode = choices->mode,
        .handshake = choices->handshake,
        .prefer = choices->prefer,
        .layout = choices->layout,
        .pid = process_id(),
    };
}

static uint8_t *put_networks(uint8_t *out, const struct networks *networks, size_t count)
{
    return bytes_put(
        out, (struct bytes){(const uint8_t *)networks->items, count * sizeof *networks->items});
}

/* The library applies the exemptions to a connect itself. */
static uint8_t *put_encryption(uint8_t *out, const struct sock *sock, enum request_type type)
{
    bool listens = type == REQUEST_LISTEN;
    const struct encryption_request head = {
        .level = sock->shared->choices.encrypt,
        .wants_end = settings.verify_end,
        .only_count = listens ? settings.only.count : 0,
        .except_count = listens ? settings.except.count : 0,
        .peers_size = settings.peers[0] && !settings_malformed ? strlen(settings.peers) + 1 : 0,
    };

    if (head.level == INSPACE_ENCRYPT_OFF || (!listens && type != REQUEST_CONNECT))
        return out;
    out = bytes_put(out, (struct bytes){(const uint8_t *)&head, sizeof head});
    out = put_networks(out, &settings.only, head.only_count);
    out = put_networks(out, &settings.except, head.except_count);
    return bytes_put(out, (struct bytes){(const uint8_t *)settings.peers, head.peers_size});
}

static long queue_request(const struct sock *sock, int fd, struct control_request request, int to)
{
    const struct shared_socket *shared = sock->shared;
    struct bytes suffix = {settings.options,
                           shared->local_options.has_suffix ? 0 : settings.options_size};
    size_t stored = (size_t)shared->local_options.prefix_size + shared->local_options.suffix_size;
    struct iovec head = {&request, sizeof request};

    request.prefix_size = shared->local_options.prefix_size;
    request.suffix_size = (uint16_t)(shared->local_options.suffix_size + suffix.size);
    if (stored + suffix.size > OPTIONS_MAX_SIZE)
        return -EMSGSIZE;
    if (stored == 0 && shared->choices.encrypt == INSPACE_ENCRYPT_OFF)
        return send_message(to, head, suffix, fd);

    uint8_t *rest = scratch_take(OPTIONS_MAX_SIZE + ENCRYPTION_REQUEST_MAX);
    long result = -ENOMEM;
    if (rest && (stored == 0 || (store_read(sock, STORE_OWN_PREFIX, 0, rest, request.prefix_size) &&
                                 store_read(sock, STORE_OWN_SUFFIX, 0, rest + request.prefix_size,
                                            shared->local_options.suffix_size)))) {
        uint8_t *end = put_encryption(bytes_put(rest + stored, suffix), sock, request.type);

        result = send_message(to, head, (struct bytes){rest, (size_t)(end - rest)}, fd);
    }
    scratch_give(rest);
    return result;
}

enum reason daemon_call(struct sock *sock, int fd, struct control_request request, struct call *out)
{
    int ends[2];

    /* A sandbox may forbid a new session, and the timer that a connect needs. */
    if (process_is_sandboxed() && (private_fd(&session) < 0 || request.type == REQUEST_CONNECT))
        return REASON_NO_PERMISSION;
    if (kernel(socketpair, AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
        return REASON_NO_RESOURCES;
    *out = (struct call){ends[0], ends[1]};
    ends_identify(sock, fd);

    long queued = queue_request(sock, fd, request, out->channel);
    enum reason reason = queued == -EMSGSIZE ? REASON_OPTIONS_TOO_BIG
                         : queued < 0        ? REASON_NO_RESOURCES
                                             : send_call(sock, out->request);
    if (reason) {
        kernel(close, out->channel);
        kernel(close, out->request);
    }
    return reason;
}

bool daemon_tell(const struct sock *sock, enum control_type type, uint32_t value, struct bytes data)
{
    struct control_message message = {CONTROL_VERSION, type, value, sock->shared->ends.cookie};

    process_lock();
    enum reason reason = send_on_session((struct iovec){&message, sizeof message}, data, -1);
    process_unlock();
    return !reason;
}

static size_t part_size(enum reply_type type)
{
    _Static_assert(sizeof(struct encryption_reply) <= sizeof(struct refusal), "see struct reply");
    _Static_assert(_Alignof(struct encryption_reply) + _Alignof(struct refusal) == 2, "likewise");

    if (type == REPLY_ENCRYPTED)
        return sizeof(struct encryption_reply);
    return type == REPLY_REFUSED ? sizeof(struct refusal) : 0;
}

int daemon_read_reply(int channel, struct reply *out, int flags)
{
    struct message message = {
        .pieces = {{&out->head, sizeof out->head}, {out->options, sizeof out->options}},
        .count = 1};
    long size;

    /* A daemon that dies with calls unread leaves this error ahead of its last replies. */
    do
        size = message_receive(channel, &message, flags);
    while (size == -ECONNRESET);

    out->attached = message.descriptors[0];
    descriptor_forget(out->attached);
    if (size <= 0)
        return (int)size;
    if ((size_t)size < sizeof out->head + out->head.prefix_size + out->head.suffix_size +
                           part_size(out->head.type))
        out->head = (struct control_reply){.type = REPLY_DECLINED, .reason = REASON_DAEMON_VERSION};
    return 1;
}

bool daemon_withdraw(int request)
{
    char first;

    return kernel(recvfrom, request, &first, 1, MSG_DONTWAIT) > 0;
}

bool daemon_take_back(int request)
{
    process_lock();
    fell_silent = true;
    process_unlock();
    return daemon_withdraw(request);
}
