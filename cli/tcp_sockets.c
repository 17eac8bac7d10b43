#include "cli/tcp_sockets.h"

#include <errno.h>
#include <linux/inet_diag.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>
#include <netinet/tcp.h>
#include <unistd.h>

static struct endpoint endpoint_of(int family, const uint32_t address[4], uint16_t port)
{
    struct endpoint endpoint = endpoint_v4(address, ntohs(port));

    if (family == AF_INET6)
        memcpy(endpoint.address, address, sizeof endpoint.address);
    return endpoint;
}

static void add(GHashTable *sockets, const struct inet_diag_msg *found)
{
    const struct inet_diag_sockid *id = &found->id;
    struct tcp_socket *tcp = g_new(struct tcp_socket, 1);

    *tcp = (struct tcp_socket){
        .inode = found->idiag_inode,
        .uid = found->idiag_uid,
        .cookie = (uint64_t)id->idiag_cookie[1] << 32 | id->idiag_cookie[0],
        .state = found->idiag_state,
        .local = endpoint_of(found->idiag_family, id->idiag_src, id->idiag_sport),
        .peer = endpoint_of(found->idiag_family, id->idiag_dst, id->idiag_dport),
    };
    g_hash_table_replace(sockets, &tcp->inode, tcp);
}

/* These two return 0 or an errno. */
static int read_dump(int fd, GHashTable *sockets)
{
    for (;;) {
        struct nlmsghdr buffer[2048];
        ssize_t size = TEMP_FAILURE_RETRY(recv(fd, buffer, sizeof buffer, 0));

        if (size < 0)
            return errno;
        for (struct nlmsghdr *at = buffer; NLMSG_OK(at, size); at = NLMSG_NEXT(at, size)) {
            const struct inet_diag_msg *found = NLMSG_DATA(at);

            if (at->nlmsg_type == NLMSG_DONE || at->nlmsg_type == NLMSG_ERROR)
                return -*(const int *)NLMSG_DATA(at);
            if (found->idiag_inode != 0)
                add(sockets, found);
        }
    }
}

static int dump(int fd, uint8_t family, GHashTable *sockets)
{
    const struct {
        struct nlmsghdr header;
        struct inet_diag_req_v2 body;
    } request = {
        .header = {sizeof request, SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST | NLM_F_DUMP, 0, 0},
        .body = {.sdiag_family = family,
                 .sdiag_protocol = IPPROTO_TCP,
                 .idiag_states = ~(1U << TCP_TIME_WAIT | 1U << TCP_CLOSE)},
    };

    return send(fd, &request, sizeof request, 0) < 0 ? errno : read_dump(fd, sockets);
}

GHashTable *tcp_sockets_by_inode(void)
{
    int fd = socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC, NETLINK_SOCK_DIAG);

    if (fd < 0)
        return NULL;

    GHashTable *sockets = g_hash_table_new_full(g_int_hash, g_int_equal, NULL, g_free);
    int error = dump(fd, AF_INET, sockets);

    if (!error)
        error = dump(fd, AF_INET6, sockets);
    close(fd);
    if (!error)
        return sockets;
    g_hash_table_unref(sockets);
    errno = error;
    return NULL;
}
