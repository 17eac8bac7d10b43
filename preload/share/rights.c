#include "preload/share/rights.h"

#include "preload/base/limit.h"
#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/open/handshake.h"
#include "preload/open/listener.h"
#include "preload/share/channel.h"
#include "preload/share/envelope.h"
#include "preload/share/inherit.h"
#include "preload/share/proxy.h"
#include "preload/share/sandbox.h"
#include "preload/state/choices.h"
#include "preload/state/config.h"
#include "preload/state/descriptor.h"
#include "preload/state/log.h"
#include "preload/state/move.h"
#include "preload/state/obstacle.h"
#include "preload/state/tracking.h"
#include "preload/stream/lock.h"
#include "preload/stream/relayed.h"
#include "preload/stream/sender.h"

#include <fcntl.h>
#include <string.h>

enum {
    RECENT_COUNT = 8, /* sockets received, whose senders may have let go of them since */
};

/* A place among the descriptors of a message. */
struct cursor {
    struct msghdr *message;
    struct cmsghdr *header;
    size_t index;
};

static struct cursor cursor_begin(struct msghdr *message)
{
    return (struct cursor){message, message->msg_control ? CMSG_FIRSTHDR(message) : NULL, 0};
}

static int *cursor_next(struct cursor *cursor)
{
    const char *end = (char *)cursor->message->msg_control + cursor->message->msg_controllen;

    for (; cursor->header; cursor->header = CMSG_NXTHDR(cursor->message, cursor->header)) {
        const struct cmsghdr *header = cursor->header;
        int *fd = (int *)CMSG_DATA(cursor->header) + cursor->index++;

        if (header->cmsg_level == SOL_SOCKET && header->cmsg_type == SCM_RIGHTS &&
            CMSG_LEN(cursor->index * sizeof *fd) <= header->cmsg_len && (char *)(fd + 1) <= end)
            return fd;
        cursor->index = 0;
    }
    return NULL;
}

bool sock_hand_over(struct sock *sock, int fd)
{
    if (sock_keep_plain(sock))
        return false;
    if (sock_phase(sock) == PHASE_LISTENING)
        listener_pause(sock, fd, REASON_HANDED_OVER);
    else
        handshake_cut_short(sock, fd);
    if (sock_catch_up(sock) != PHASE_UPGRADED || !sock->object.intercepted)
        return false;
    relays_drain(sock, fd);
    return true;
}

bool rights_are_in(struct msghdr message)
{
    struct cursor cursor = cursor_begin(&message);

    return cursor_next(&cursor);
}

static bool rights_hold_ours(struct msghdr message)
{
    struct cursor cursor = cursor_begin(&message);

    for (const int *fd; (fd = cursor_next(&cursor));)
        if (table_intercepts(*fd))
            return true;
    return false;
}

/* The user who made it, or whoever is at its other end. */
static uid_t peer_user(int fd)
{
    struct ucred peer = {.uid = (uid_t)-1};

    kernel(getsockopt, fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer});
    return peer.uid;
}

static bool peer_is_friend(int fd)
{
    uid_t user = peer_user(fd);

    return user == 0 || user == kernel(geteuid, 0);
}

static bool is_unnamed(int fd, long call)
{
    struct sockaddr address;
    socklen_t size = sizeof address;

    return kernel_call(call, fd, (long)&address, (long)&size, 0, 0, 0) == 0 &&
           size == sizeof address.sa_family;
}

/* The receiver's test is in unpack. Both ends of a socket pair show its maker. */
static bool would_be_opened(int channel)
{
    uid_t self = (uid_t)kernel(geteuid, 0);
    uid_t peer = peer_user(channel);
    bool trusted =
        self == 0 || peer == self ||
        (peer == 0 && is_unnamed(channel, SYS_getsockname) && is_unnamed(channel, SYS_getpeername));

    return process_is_sandboxed() || (trusted && channel_leads_to_library(channel));
}

static void lock_both(struct sock *sock, int fd)
{
    if (sock_phase(sock) == PHASE_UPGRADED) {
        receiver_lock(sock, fd);
        sender_lock(sock, fd);
    } else {
        sock_lock(sock, LOCK_RECEIVER);
        sock_lock(sock, LOCK_SENDER);
    }
}

static int move_out(struct sock *sock, int fd)
{
    if (sock->arena->kind == ARENA_SINGLE)
        return 0;
    lock_both(sock, fd);
    return sock_move_out(sock);
}

/* A program without the library can have it as plain TCP, unless that is forbidden. */
static int pack_listener(struct sock *sock, int fd, bool opened)
{
    if (!opened && !choices_require_encryption(&sock->shared->choices)) {
        sock_hand_over(sock, fd);
        return fd;
    }

    int result = move_out(sock, fd);
    return result < 0 ? result : envelope_make(sock, fd);
}

/* What to send in place of `fd`, which may be `fd` itself; or -errno. */
static int pack(struct sock *sock, int channel, int fd)
{
    bool listens = sock_phase(sock) == PHASE_LISTENING;

    if (!listens && !sock_hand_over(sock, fd))
        return fd;
    if (!sandbox_allows_passing() || process_is_vfork_child())
        return listens && !choices_require_encryption(&sock->shared->choices)
                   ? pack_listener(sock, fd, false)
                   : -EPROTO;

    bool opened = would_be_opened(channel);
    if (listens)
        return pack_listener(sock, fd, opened);

    int moved = move_out(sock, fd);
    int proxy = opened && moved == 0 ? -1 : proxy_make(sock, fd, "passed");
    return proxy >= 0 || moved < 0 ? proxy : envelope_make(sock, fd);
}

static int pack_all(int channel, struct msghdr *message)
{
    struct cursor cursor = cursor_begin(message);

    for (int *fd; (fd = cursor_next(&cursor));) {
        struct sock *sock = sock_hold_if_intercepted(*fd);

        if (!sock)
            continue;

        int sent = pack(sock, channel, *fd);
        sock_release(sock);
        if (sent < 0)
            return sent;
        *fd = sent;
    }
    return 0;
}

/* Whoever shares a socket's state can attack the others, so it is taken only from friends. */
static struct sock *unpack(int channel, int packed, int flags, int *fd, int *extra)
{
    if (!peer_is_friend(packed) && !peer_is_friend(channel))
        return NULL;
    if (is_envelope(packed))
        return envelope_open(packed, flags & MSG_PEEK, fd, extra);

    /* What was only peeked at will come again. */
    struct sock *sock = (flags & MSG_PEEK) || obstacle() ? NULL : proxy_claim(packed, fd, extra);
    if (sock)
        log_event("claim", sock->shared, NULL, NULL);
    return sock;
}

/* Taking back what was not sent ends its relay, and its place among the socket's holders. */
static void close_packed(struct msghdr *ours, struct msghdr theirs, bool sent)
{
    struct cursor cursors[] = {cursor_begin(ours), cursor_begin(&theirs)};

    for (const int *packed; (packed = cursor_next(&cursors[0]));) {
        int fd;
        int extra;

        if (*packed == *cursor_next(&cursors[1]))
            continue;

        struct sock *sock = sent ? NULL : unpack(-1, *packed, 0, &fd, &extra);
        if (sock) {
            sock_release(sock);
            kernel(close, fd);
            kernel(close, extra);
        }
        kernel(close, *packed);
    }
}

static ssize_t pack_and_send(int channel, const struct msghdr *message, int flags)
{
    struct msghdr copy = *message;

    copy.msg_control = scratch_take(copy.msg_controllen);
    if (!copy.msg_control)
        return -ENOBUFS;
    memcpy(copy.msg_control, message->msg_control, copy.msg_controllen);

    ssize_t result = pack_all(channel, &copy);
    if (result == 0)
        result = CAUGHT(REAL(sendmsg)(channel, &copy, flags));
    close_packed(&copy, *message, result >= 0);
    scratch_give(copy.msg_control);
    return result;
}

/* A receiver with the library announces itself on them again. */
static void retract_channels(struct msghdr message)
{
    struct cursor cursor = cursor_begin(&message);

    for (const int *fd; channels_are_announced() && (fd = cursor_next(&cursor));)
        if (!table_get(*fd))
            channel_retract(*fd);
}

ssize_t rights_send(int fd, const struct msghdr *message, int flags)
{
    struct rlimit limit;

    retract_channels(*message);
    if (!rights_hold_ours(*message))
        return PASS;

    ssize_t result = pack_and_send(fd, message, flags);
    /* An envelope counts as four descriptors in flight. */
    if ((result == -ETOOMANYREFS || result == -EMFILE || result == -ENOBUFS) &&
        limit_lift(&limit)) {
        result = pack_and_send(fd, message, flags);
        limit_restore(&limit);
    }
    return result;
}

static void settle_recent(int newest)
{
    static _Atomic int recent[RECENT_COUNT];
    static _Atomic unsigned next;

    recent[next++ % RECENT_COUNT] = newest;
    for (size_t i = 0; i < RECENT_COUNT; i++) {
        int fd = recent[i];
        struct sock *sock = sock_hold(fd);

        if (!sock)
            continue;
        if (sock_may_settle(sock)) {
            lock_both(sock, fd);
            sock_settle(sock);
        }
        sock_release(sock);
    }
}

static void put_in_place(int from, int fd)
{
    kernel(dup3, from, fd, kernel(fcntl, fd, F_GETFD) > 0 ? O_CLOEXEC : 0);
    kernel(close, from);
}

/* A proxy shows neither its peer's address nor its key. */
static bool proxy_meets_level(int fd)
{
    enum inspace_encrypt most =
        proxy_is_encrypted(fd) ? INSPACE_ENCRYPT_REQUIRE : INSPACE_ENCRYPT_TRY;

    return settings_encryption(&settings) <= most;
}

static void take_socket(int channel, int fd, int flags)
{
    int real;
    int companion;
    struct sock *sock = unpack(channel, fd, flags, &real, &companion);

    if (!sock) {
        if (is_envelope(fd)) {
            log_event("fault", &(struct shared_socket){0}, "cause",
                      framing_fault_name(FRAMING_STATE_LOST));
            descriptor_disable(fd);
        } else if (!proxy_meets_level(fd)) {
            inherit_refuse(fd);
        }
        return;
    }

    int usable = obstacle() ? proxy_make(sock, real, "passed") : real;
    if (usable != real) {
        kernel(close, real);
        kernel(close, companion);
    }
    put_in_place(usable, fd);
    if (usable < 0 || (usable == real && !inherit_socket(sock, fd, private_raise(companion))))
        descriptor_disable(fd);
    sock_release(sock);
    if (!process_is_sandboxed())
        settle_recent(fd);
}

void rights_received(int channel, struct msghdr *message, int flags)
{
    struct cursor cursor = cursor_begin(message);

    for (const int *fd; (fd = cursor_next(&cursor));) {
        if (process_is_vfork_child())
            return;
        descriptor_forget(*fd);
        if (!sandbox_allows_passing())
            continue;
        channel_announce(channel);
        if (is_envelope(*fd) || is_proxy(*fd))
            take_socket(channel, *fd, flags);
        else if (!(flags & MSG_PEEK))
            inherit_unannounced(*fd, 0, true);
        else if (inherit_is_below_level(*fd))
            inherit_refuse(*fd);
    }
}
