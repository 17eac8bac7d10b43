#include "preload/share/rights.h"

#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/open/handshake.h"
#include "preload/open/listener.h"
#include "preload/share/inherit.h"
#include "preload/share/proxy.h"
#include "preload/state/descriptor.h"
#include "preload/state/tracking.h"
#include "preload/stream/relayed.h"

#include <string.h>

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

bool rights_hold_ours(struct msghdr message)
{
    struct cursor cursor = cursor_begin(&message);

    for (const int *fd; (fd = cursor_next(&cursor));)
        if (table_intercepts(*fd))
            return true;
    return false;
}

static int replace_connections(struct msghdr *message)
{
    struct cursor cursor = cursor_begin(message);

    for (int *fd; (fd = cursor_next(&cursor));) {
        struct sock *sock = table_intercepts(*fd) ? sock_hold(*fd) : NULL;

        if (!sock)
            continue;

        int sent = sock_hand_over(sock, *fd) ? proxy_make(sock, *fd) : *fd;
        sock_release(sock);
        if (sent < 0)
            return sent;
        *fd = sent;
    }
    return 0;
}

static void close_proxies(struct msghdr *ours, struct msghdr theirs, bool sent)
{
    struct cursor cursors[] = {cursor_begin(ours), cursor_begin(&theirs)};

    for (const int *fd; (fd = cursor_next(&cursors[0]));) {
        if (*fd == *cursor_next(&cursors[1]))
            continue;
        if (!sent)
            proxy_claim(*fd);
        descriptor_forget(*fd);
        kernel(close, *fd);
    }
}

ssize_t rights_send(int fd, const struct msghdr *message, int flags)
{
    if (!rights_hold_ours(*message))
        return PASS;

    struct msghdr copy = *message;
    copy.msg_control = scratch_take(copy.msg_controllen);
    if (!copy.msg_control)
        return -ENOBUFS;
    memcpy(copy.msg_control, message->msg_control, copy.msg_controllen);

    ssize_t result = replace_connections(&copy);
    if (result == 0)
        result = CAUGHT(REAL(sendmsg)(fd, &copy, flags));
    close_proxies(&copy, *message, result >= 0);
    scratch_give(copy.msg_control);
    return result;
}

void rights_received(struct msghdr *message, int flags)
{
    struct cursor cursor = cursor_begin(message);

    for (const int *fd; (fd = cursor_next(&cursor));) {
        descriptor_forget(*fd);
        /* What was only peeked at will come again. */
        if ((flags & MSG_PEEK) || process_is_sandboxed() || process_is_vfork_child())
            continue;
        if (!proxy_claim(*fd))
            inherit_plain(*fd, true);
    }
}
