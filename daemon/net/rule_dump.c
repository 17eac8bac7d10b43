#include "daemon/net/rule_dump.h"

#include "daemon/net/sockopt.h"
#include "proto/bytes.h"

#include <errno.h>
#include <glib.h>
#include <netinet/in.h> /* before the kernel's headers, which then leave its names alone */

#include <linux/fib_rules.h>
#include <linux/netfilter/nf_tables.h>
#include <linux/netfilter/nf_tables_compat.h>
#include <linux/netfilter/nfnetlink.h>
#include <linux/rtnetlink.h>
#include <linux/xfrm.h>
#include <string.h>
#include <unistd.h>

enum {
    DUMP_BUFFER_SIZE = 32768, /* the most that the kernel puts in one datagram */
};

/* Takes the next attribute off `list`, and returns its type: 0, which none has, at the end. */
static unsigned next_attribute(struct bytes *list, struct bytes *value)
{
    struct nlattr head;

    if (list->size < sizeof head)
        return 0;
    memcpy(&head, list->data, sizeof head);
    if (head.nla_len < sizeof head || head.nla_len > list->size)
        return 0;
    *value = (struct bytes){list->data + sizeof head, head.nla_len - sizeof head};
    bytes_take(list, NLA_ALIGN(head.nla_len));
    return head.nla_type & NLA_TYPE_MASK;
}

static struct bytes find_attribute(struct bytes list, unsigned wanted)
{
    struct bytes value;

    for (unsigned type; (type = next_attribute(&list, &value));)
        if (type == wanted)
            return value;
    return (struct bytes){0};
}

static bool is_one_of(struct bytes name, const char *const *names)
{
    return name.size > 0 && name.data[name.size - 1] == '\0' &&
           g_strv_contains(names, (const char *)name.data);
}

static bool meta_is_neutral(struct bytes data)
{
    struct bytes key = find_attribute(data, NFTA_META_KEY);

    if (key.size != sizeof(uint32_t))
        return false;
    if (find_attribute(data, NFTA_META_SREG).data) /* it sets, and reads nothing */
        return true;
    switch (load32(key.data)) {
    case NFT_META_SKUID:
    case NFT_META_SKGID:
    case NFT_META_CGROUP:
    case NFT_META_PRIORITY:
    case NFT_META_SECMARK:
        return false;
    default:
        return load32(key.data) < __NFT_META_IIFTYPE;
    }
}

static bool expression_is_neutral(struct bytes expression)
{
    static const char *const blind[] = {
        "bitwise", "byteorder", "cmp",     "connlimit", "counter",      "ct",        "dup",
        "dynset",  "exthdr",    "fib",     "fwd",       "hash",         "immediate", "last",
        "limit",   "log",       "lookup",  "masq",      "nat",          "notrack",   "numgen",
        "objref",  "osf",       "payload", "quota",     "range",        "redir",     "reject",
        "rt",      "synproxy",  "tproxy",  "xfrm",      "flow_offload", NULL,
    };
    static const char *const meta[] = {"meta", NULL};
    static const char *const xtables[] = {"match", "target", NULL};
    static const char *const discerning[] = {"owner", "cgroup", "socket", "bpf", "NFQUEUE", NULL};
    struct bytes name = find_attribute(expression, NFTA_EXPR_NAME);
    struct bytes data = find_attribute(expression, NFTA_EXPR_DATA);

    G_STATIC_ASSERT((int)NFTA_MATCH_NAME == (int)NFTA_TARGET_NAME);
    if (is_one_of(name, xtables))
        return !is_one_of(find_attribute(data, NFTA_MATCH_NAME), discerning);
    return is_one_of(name, meta) ? meta_is_neutral(data) : is_one_of(name, blind);
}

static bool nftables_rule_is_neutral(struct bytes message)
{
    bytes_take(&message, NLMSG_ALIGN(sizeof(struct nfgenmsg)));

    struct bytes expressions = find_attribute(message, NFTA_RULE_EXPRESSIONS);
    struct bytes expression;

    while (next_attribute(&expressions, &expression))
        if (!expression_is_neutral(expression))
            return false;
    return true;
}

/* What is newer than these headers counts as discerning. */
static bool routing_rule_is_neutral(struct bytes message)
{
    struct bytes value;

    bytes_take(&message, NLMSG_ALIGN(sizeof(struct fib_rule_hdr)));
    for (unsigned type; (type = next_attribute(&message, &value));)
        if (type == FRA_UID_RANGE || type >= FRA_IP_PROTO)
            return false;
    return true;
}

static bool ipsec_policy_is_neutral(struct bytes message)
{
    struct xfrm_selector selector; /* begins struct xfrm_userpolicy_info */

    if (message.size < sizeof selector)
        return false;
    memcpy(&selector, message.data, sizeof selector);
    return (selector.proto != 0 && selector.proto != IPPROTO_TCP) ||
           (selector.sport_mask == 0 && selector.dport_mask == 0);
}

static const struct {
    int protocol;
    uint16_t request;
    size_t header_size; /* of a request, whose zeros mean every family */
    int groups[2];
    bool (*is_neutral)(struct bytes message);
} kinds[RULE_KINDS] = {
    [RULE_NFTABLES] = {NETLINK_NETFILTER,
                       NFNL_SUBSYS_NFTABLES << 8 | NFT_MSG_GETRULE,
                       sizeof(struct nfgenmsg),
                       {NFNLGRP_NFTABLES},
                       nftables_rule_is_neutral},
    [RULE_ROUTING] = {NETLINK_ROUTE,
                      RTM_GETRULE,
                      sizeof(struct fib_rule_hdr),
                      {RTNLGRP_IPV4_RULE, RTNLGRP_IPV6_RULE},
                      routing_rule_is_neutral},
    [RULE_IPSEC] =
        {NETLINK_XFRM, XFRM_MSG_GETPOLICY, 0, {XFRMNLGRP_POLICY}, ipsec_policy_is_neutral},
};

static int open_netlink(enum rule_kind kind)
{
    return socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, kinds[kind].protocol);
}

/* How a dump ended. Netfilter says EINVAL of a subsystem that it lacks. */
static enum rule_verdict verdict_of_end(const struct nlmsghdr *end)
{
    int error = 0;

    memcpy(&error, NLMSG_DATA(end), MIN(sizeof error, NLMSG_PAYLOAD(end, 0)));
    if (error == 0)
        return RULES_NEUTRAL;
    return error == -EINVAL || error == -EOPNOTSUPP ? RULES_ABSENT : RULES_UNREADABLE;
}

/* The kernel fills each datagram within the call that took the one before. */
static enum rule_verdict read_dump(int fd, enum rule_kind kind)
{
    static _Alignas(struct nlmsghdr) uint8_t buffer[DUMP_BUFFER_SIZE];
    ssize_t left;

    while ((left = recv(fd, buffer, sizeof buffer, MSG_TRUNC)) > 0 && left <= DUMP_BUFFER_SIZE) {
        for (const struct nlmsghdr *at = (const void *)buffer; NLMSG_OK(at, left);
             at = NLMSG_NEXT(at, left)) {
            if (at->nlmsg_flags & NLM_F_DUMP_INTR)
                return RULES_UNREADABLE;
            if (at->nlmsg_type == NLMSG_DONE || at->nlmsg_type == NLMSG_ERROR)
                return verdict_of_end(at);
            if (!kinds[kind].is_neutral((struct bytes){NLMSG_DATA(at), NLMSG_PAYLOAD(at, 0)}))
                return RULES_DISCERNING;
        }
    }
    return RULES_UNREADABLE;
}

enum rule_verdict rule_dump(enum rule_kind kind)
{
    struct {
        struct nlmsghdr header;
        struct fib_rule_hdr largest;
    } request = {
        .header.nlmsg_len = NLMSG_LENGTH(kinds[kind].header_size),
        .header.nlmsg_type = kinds[kind].request,
        .header.nlmsg_flags = NLM_F_REQUEST | NLM_F_DUMP,
    };
    int fd = open_netlink(kind);

    if (fd < 0)
        return errno == EPROTONOSUPPORT ? RULES_ABSENT : RULES_UNREADABLE;

    enum rule_verdict verdict = send(fd, &request, request.header.nlmsg_len, 0) < 0
                                    ? RULES_UNREADABLE
                                    : read_dump(fd, kind);
    close(fd);
    return verdict;
}

int rule_watch_open(enum rule_kind kind)
{
    const struct sockaddr_nl any = {.nl_family = AF_NETLINK};
    int fd = open_netlink(kind);

    if (fd < 0)
        return -1;

    bool joined = bind(fd, (const struct sockaddr *)&any, sizeof any) == 0;
    for (size_t i = 0; i < G_N_ELEMENTS(kinds[kind].groups) && kinds[kind].groups[i]; i++)
        joined =
            joined && sockopt_set(fd, SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, kinds[kind].groups[i]);
    if (!joined)
        close(g_steal_fd(&fd));
    return fd;
}

void rule_watch_drain(int watch)
{
    while (recv(watch, NULL, 0, MSG_TRUNC) >= 0 || errno == ENOBUFS)
        continue;
}
