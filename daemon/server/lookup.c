#include "daemon/server/lookup.h"

#include "daemon/net/inspect.h"
#include "daemon/net/sockopt.h"

#include <linux/inet_diag.h>
#include <linux/rtnetlink.h>
#include <linux/sock_diag.h>
#include <linux/tcp.h>
#include <stddef.h>
#include <string.h>
#include <unistd.h>

/* libc's netinet/tcp.h names these, but lacks tcpi_bytes_acked and clashes with linux/tcp.h. */
enum {
    STATE_TIME_WAIT = 6,
    STATE_LISTEN = 10,
};

enum {
    REPLY_BUFFER_SIZE = 8192,
};

struct request {
    struct nlmsghdr header;
    struct inet_diag_req_v2 body;
};

struct reply {
    struct found_socket socket;
    uint64_t acknowledged; /* in octets; all ones for TIME_WAIT, which does not say */
};

bool lookup_open(struct lookup *lookup)
{
    lookup->fd = socket(AF_NETLINK, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, NETLINK_SOCK_DIAG);
    return lookup->fd >= 0;
}

void lookup_close(struct lookup *lookup)
{
    if (lookup->fd >= 0)
        close(lookup->fd);
}

static struct request request_for(int family, uint16_t port, int extension)
{
    return (struct request){
        .header = {sizeof(struct request), SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST, 0, 0},
        .body.sdiag_family = (uint8_t)family,
        .body.sdiag_protocol = IPPROTO_TCP,
        .body.idiag_ext = (uint8_t)(1 << (extension - 1)),
        .body.idiag_states = 1 << STATE_LISTEN, /* only a dump heeds this */
        .body.id.idiag_sport = htons(port),
        .body.id.idiag_cookie = {INET_DIAG_NOCOOKIE, INET_DIAG_NOCOOKIE},
    };
}

static struct request request_between(const struct endpoint *local, const struct endpoint *peer,
                                      int device, int extension)
{
    bool ipv4 = endpoint_is_v4(peer);
    size_t skipped = ipv4 ? ENDPOINT_V4_OFFSET : 0;
    struct request request = request_for(ipv4 ? AF_INET : AF_INET6, local->port, extension);
    struct inet_diag_sockid *id = &request.body.id;

    memcpy(id->idiag_src, local->address + skipped, sizeof local->address - skipped);
    memcpy(id->idiag_dst, peer->address + skipped, sizeof peer->address - skipped);
    id->idiag_dport = htons(peer->port);
    id->idiag_if = (uint32_t)device;
    return request;
}

static void read_field(const struct rtattr *attribute, size_t offset, void *out, size_t size)
{
    if (RTA_PAYLOAD(attribute) >= offset + size)
        memcpy(out, (const uint8_t *)RTA_DATA(attribute) + offset, size);
}

static struct reply read_reply(const struct nlmsghdr *header)
{
    const struct inet_diag_msg *message = NLMSG_DATA(header);
    int left = (int)(header->nlmsg_len - NLMSG_LENGTH(sizeof *message));
    struct reply reply = {
        .socket.state = message->idiag_state,
        .socket.cookie = (uint64_t)message->id.idiag_cookie[1] << 32 | message->id.idiag_cookie[0],
        .socket.owner = message->idiag_uid,
        .socket.backlog = message->idiag_wqueue,
        .socket.queued = message->idiag_rqueue,
        .acknowledged = UINT64_MAX,
    };

    for (const struct rtattr *at = (const void *)(message + 1); RTA_OK(at, left);
         at = RTA_NEXT(at, left)) {
        if (at->rta_type == INET_DIAG_CGROUP_ID)
            read_field(at, 0, &reply.socket.cgroup, sizeof reply.socket.cgroup);
        else if (at->rta_type == INET_DIAG_SKMEMINFO)
            read_field(at, SK_MEMINFO_OPTMEM * sizeof(uint32_t), &reply.socket.attached,
                       sizeof reply.socket.attached);
        else if (at->rta_type == INET_DIAG_INFO)
            read_field(at, offsetof(struct tcp_info, tcpi_bytes_acked), &reply.acknowledged,
                       sizeof reply.acknowledged);
    }
    return reply;
}

/* Takes the socket with `cookie`, or with any if that is 0. The kernel answers within send. */
static bool ask(struct lookup *lookup, struct request request, uint64_t cookie, struct reply *out)
{
    _Alignas(struct nlmsghdr) uint8_t buffer[REPLY_BUFFER_SIZE];
    bool found = false;
    ssize_t left;

    request.header.nlmsg_seq = ++lookup->sequence;
    if (send(lookup->fd, &request, sizeof request, 0) < 0)
        return false;
    while ((left = recv(lookup->fd, buffer, sizeof buffer, 0)) > 0) {
        for (const struct nlmsghdr *at = (const void *)buffer; NLMSG_OK(at, left);
             at = NLMSG_NEXT(at, left)) {
            if (at->nlmsg_seq != lookup->sequence)
                continue;
            if (at->nlmsg_type != SOCK_DIAG_BY_FAMILY)
                return found;
            if (!found) {
                *out = read_reply(at);
                found = cookie == 0 || out->socket.cookie == cookie;
            }
            if (!(at->nlmsg_flags & NLM_F_MULTI))
                return found;
        }
    }
    return found;
}

bool lookup_receiver(struct lookup *lookup, const struct endpoint *local,
                     const struct endpoint *peer, int device, struct found_socket *out)
{
    struct request request = request_between(local, peer, device, INET_DIAG_SKMEMINFO);
    struct reply reply;

    if (!ask(lookup, request, 0, &reply))
        return false;

    /*
     * The kernel has already ended a TIME_WAIT that it thought older than this SYN. But it compares
     * clocks, and a client's kernel and its daemon each have their own.
     */
    request.body.id.idiag_dport = 0;
    if (reply.socket.state == STATE_TIME_WAIT && !ask(lookup, request, 0, &reply))
        return false;
    *out = reply.socket;
    return true;
}

bool lookup_awaits_ack(struct lookup *lookup, const struct endpoint *local,
                       const struct endpoint *peer, int device)
{
    struct reply reply;

    return ask(lookup, request_between(local, peer, device, INET_DIAG_INFO), 0, &reply) &&
           reply.socket.state != STATE_LISTEN && reply.acknowledged == 0;
}

bool lookup_listener(struct lookup *lookup, int family, uint16_t port, uint64_t cookie,
                     struct found_socket *out)
{
    struct request request = request_for(family, port, INET_DIAG_SKMEMINFO);
    struct reply reply;

    request.header.nlmsg_flags |= NLM_F_DUMP;
    if (!ask(lookup, request, cookie, &reply))
        return false;
    *out = reply.socket;
    return true;
}

bool lookup_own_cgroup(struct lookup *lookup, uint64_t *id)
{
    /* sock_diag only shows sockets that are in use, so this one listens for a moment. */
    struct sockaddr_in loopback = {AF_INET, 0, {htonl(INADDR_LOOPBACK)}, {0}};
    struct socket_facts facts;
    struct found_socket found;
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);

    if (fd < 0)
        return false;

    bool known = sockopt_set(fd, IPPROTO_IP, IP_FREEBIND, 1) &&
                 bind(fd, (struct sockaddr *)&loopback, sizeof loopback) == 0 &&
                 listen(fd, 0) == 0 && inspect_socket(fd, &facts) == REASON_NONE &&
                 lookup_listener(lookup, AF_INET, facts.local.port, facts.cookie, &found);
    close(fd);
    if (known)
        *id = found.cgroup;
    return known;
}
