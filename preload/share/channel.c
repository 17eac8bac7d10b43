#include "preload/share/channel.h"

#include "preload/base/memory.h"
#include "preload/base/process.h"
#include "preload/base/scan.h"
#include "preload/base/sys.h"

#include <linux/netlink.h>
#include <linux/rtnetlink.h>
#include <linux/sock_diag.h>
#include <linux/unix_diag.h>
#include <netinet/tcp.h>

enum {
    SIGN_MASK = 0x3ff,
    SIGN = 0x3a6, /* twice an odd number, since the kernel doubles what is set */
    ANSWER_SIZE = 64 * 1024,
};

struct end {
    uint32_t waiting; /* to look for among the connections that it has yet to accept */
    bool found;
    uint32_t peer;
    bool announced;
};

static _Atomic bool announced;
static _Atomic bool retracted;

/* Negative for anything but a Unix socket. */
static int receive_buffer(int fd)
{
    return fd >= 0 && socket_get(fd, SOL_SOCKET, SO_DOMAIN) == AF_UNIX
               ? socket_get(fd, SOL_SOCKET, SO_RCVBUF)
               : -1;
}

void channel_announce(int fd)
{
    int size = retracted || process_is_sandboxed() ? -1 : receive_buffer(fd);

    if (size > 0)
        announced = true;
    if (size > SIGN_MASK && (size & SIGN_MASK) != SIGN)
        socket_set(fd, SOL_SOCKET, SO_RCVBUF, (((size - SIGN) & ~SIGN_MASK) | SIGN) / 2);
}

void channel_retract(int fd)
{
    int size = receive_buffer(fd);

    if (size > 0 && (size & SIGN_MASK) == SIGN)
        socket_set(fd, SOL_SOCKET, SO_RCVBUF, (size | SIGN_MASK) / 2 + 1);
}

bool channels_are_announced(void)
{
    return announced && !retracted && !process_is_sandboxed();
}

static void retract_one(void *unused, int fd)
{
    (void)unused;
    channel_retract(fd);
}

void channels_retract(void)
{
    if (!atomic_exchange(&retracted, true) && announced)
        scan_descriptors(retract_one, NULL);
}

static void read_attributes(const struct nlmsghdr *header, struct end *end)
{
    size_t start = NLMSG_SPACE(sizeof(struct unix_diag_msg));
    long left = (long)header->nlmsg_len - (long)start;

    end->found = end->waiting == 0;
    for (const struct rtattr *attribute = (const void *)((const char *)header + start);
         RTA_OK(attribute, left); attribute = RTA_NEXT(attribute, left)) {
        const uint32_t *words = RTA_DATA(attribute);

        if (attribute->rta_type == UNIX_DIAG_PEER)
            end->peer = words[0];
        if (attribute->rta_type == UNIX_DIAG_MEMINFO)
            end->announced = (words[SK_MEMINFO_RCVBUF] & SIGN_MASK) == SIGN;
        if (attribute->rta_type == UNIX_DIAG_ICONS)
            for (size_t i = 0; i < RTA_PAYLOAD(attribute) / sizeof *words; i++)
                end->found |= words[i] == end->waiting;
    }
}

/* The socket with that inode; or, if it is 0, the listener that `waiting` has connected to. */
static struct end look_up(int netlink, void *answer, uint32_t inode, uint32_t waiting)
{
    struct {
        struct nlmsghdr header;
        struct unix_diag_req body;
    } request = {
        {sizeof request, SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST | (inode ? 0 : NLM_F_DUMP), 0, 0},
        {.sdiag_family = AF_UNIX,
         .udiag_states = 1 << TCP_LISTEN,
         .udiag_ino = inode,
         .udiag_show = UDIAG_SHOW_PEER | UDIAG_SHOW_MEMINFO | UDIAG_SHOW_ICONS,
         .udiag_cookie = {UINT32_MAX, UINT32_MAX}},
    };
    struct end end = {.waiting = waiting};

    kernel(sendto, netlink, &request, sizeof request, MSG_DONTWAIT);
    for (long size; (size = kernel(recvfrom, netlink, answer, ANSWER_SIZE, MSG_DONTWAIT)) > 0;) {
        for (const struct nlmsghdr *header = answer; NLMSG_OK(header, size);
             header = NLMSG_NEXT(header, size)) {
            if (header->nlmsg_type == SOCK_DIAG_BY_FAMILY)
                read_attributes(header, &end);
            if (end.found)
                return end;
        }
    }
    return (struct end){0};
}

bool channel_leads_to_library(int fd)
{
    int netlink = (int)kernel(socket, AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC, NETLINK_SOCK_DIAG);
    void *answer = netlink < 0 ? NULL : scratch_take(ANSWER_SIZE);
    uint32_t inode = (uint32_t)file_inode(fd);
    struct end end = answer && inode ? look_up(netlink, answer, inode, 0) : (struct end){0};

    if (end.found)
        end = look_up(netlink, answer, end.peer, end.peer ? 0 : inode);
    scratch_give(answer);
    kernel(close, netlink);
    return end.announced;
}
