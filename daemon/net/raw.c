/*
 * The kernel clones a packet for a raw socket before it runs that socket's filter, but only if the
 * socket's device and address match. So a receiver that nobody holds is bound to a device that
 * cannot exist, and the senders to an address that TCP never reaches.
 */
#include "daemon/net/raw.h"

#include "daemon/net/sockopt.h"
#include "proto/filter.h"

#include <errno.h>
#include <glib.h>
#include <netinet/icmp6.h>
#include <netinet/ip_icmp.h>
#include <poll.h>
#include <string.h>
#include <unistd.h>

enum {
    VERSIONS = 2, /* arrays of this size are indexed by "is IPv4" */
    BATCH = 16,
    PACKET_MAX_SIZE = 65536,
    BUFFER_SIZE = 4 << 20,
    NO_SUCH_DEVICE = INT_MAX,
    IPV4_TTL_OFFSET = 8,
    RAW_ICMP_FILTER = 1, /* ICMP_FILTER, whose header clashes with libc's */
};

struct receiver {
    uv_poll_t poll;
    struct raw *raw; /* NULL unless open */
    int fd;
    enum raw_role role;
    bool ipv4;
    unsigned holds;
};

struct control {
    _Alignas(struct cmsghdr)
        uint8_t space[CMSG_SPACE(sizeof(struct in6_pktinfo)) + 3 * CMSG_SPACE(sizeof(int))];
};

struct slot {
    union socket_address source;
    struct control control;
    struct iovec vector;
    uint8_t packet[PACKET_MAX_SIZE];
};

struct raw {
    struct raw_handler handlers[RAW_ROLES];
    struct receiver segments[RAW_ROLES][VERSIONS];
    struct receiver errors[VERSIONS];
    int senders[VERSIONS];
    unsigned references; /* one for each open receiver, and the caller's */
    struct slot slots[BATCH];
};

static bool find_control(struct msghdr *message, int level, int type, void *out, size_t size)
{
    for (struct cmsghdr *at = CMSG_FIRSTHDR(message); at; at = CMSG_NXTHDR(message, at)) {
        if (at->cmsg_level == level && at->cmsg_type == type && at->cmsg_len >= CMSG_LEN(size)) {
            memcpy(out, CMSG_DATA(at), size);
            return true;
        }
    }
    return false;
}

/* The two addresses differ for a broadcast or multicast, which TCP ignores. */
static bool read_ipv4(struct msghdr *message, struct bytes packet, struct segment *segment,
                      struct arrival *arrival)
{
    struct in_pktinfo info;

    if (!find_control(message, IPPROTO_IP, IP_PKTINFO, &info, sizeof info) ||
        info.ipi_addr.s_addr != info.ipi_spec_dst.s_addr || !segment_parse_ipv4(segment, packet))
        return false;
    *arrival = (struct arrival){info.ipi_ifindex, packet.data[IPV4_TTL_OFFSET], 0};
    return true;
}

/* A mapped address on the wire would pass for an IPv4 peer, behind the IPv4 firewall's back. */
static bool read_ipv6(struct msghdr *message, struct bytes packet, struct segment *segment,
                      struct arrival *arrival)
{
    struct in6_pktinfo info;
    int hop_limit;

    if (!find_control(message, IPPROTO_IPV6, IPV6_PKTINFO, &info, sizeof info) ||
        !find_control(message, IPPROTO_IPV6, IPV6_HOPLIMIT, &hop_limit, sizeof hop_limit) ||
        !endpoint_from_sockaddr(&segment->source, message->msg_name, message->msg_namelen))
        return false;
    memcpy(segment->destination.address, &info.ipi6_addr, sizeof info.ipi6_addr);
    *arrival = (struct arrival){(int)info.ipi6_ifindex, (uint8_t)hop_limit, 0};
    return !IN6_IS_ADDR_MULTICAST(&info.ipi6_addr) && !endpoint_is_v4(&segment->source) &&
           !endpoint_is_v4(&segment->destination) && segment_parse(segment, packet);
}

static void deliver_segment(const struct receiver *receiver, struct msghdr *message,
                            struct bytes packet)
{
    const struct raw_handler *handler = &receiver->raw->handlers[receiver->role];
    struct segment segment;
    struct arrival arrival;

    if (!handler->segment ||
        !(receiver->ipv4 ? read_ipv4 : read_ipv6)(message, packet, &segment, &arrival))
        return;
    find_control(message, SOL_SOCKET, SO_MARK, &arrival.mark, sizeof arrival.mark);
    handler->segment(handler->context, &segment, &arrival);
}

static void deliver_error(const struct receiver *receiver, struct bytes packet)
{
    const struct raw_handler *handler = &receiver->raw->handlers[RAW_CLIENT];
    struct icmp_error error;

    if (!(receiver->ipv4 ? icmp_error_parse_ipv4 : icmp_error_parse_ipv6)(&error, packet))
        return;
    if (error.error == EMSGSIZE)
        route_forget();
    if (handler->icmp_error)
        handler->icmp_error(handler->context, &error);
}

/* One batch at a time, so that a flood cannot keep the loop from its other work. */
static void on_readable(uv_poll_t *poll, int status, int events)
{
    struct receiver *receiver = poll->data;
    struct raw *raw = receiver->raw;
    struct mmsghdr messages[BATCH];

    (void)events;
    if (status < 0)
        uv_poll_start(poll, UV_READABLE, on_readable);
    for (int i = 0; i < BATCH; i++) {
        struct slot *slot = &raw->slots[i];

        slot->vector = (struct iovec){slot->packet, sizeof slot->packet};
        messages[i].msg_hdr = (struct msghdr){
            .msg_name = &slot->source,
            .msg_namelen = sizeof slot->source,
            .msg_iov = &slot->vector,
            .msg_iovlen = 1,
            .msg_control = &slot->control,
            .msg_controllen = sizeof slot->control,
        };
    }

    int count = recvmmsg(receiver->fd, messages, BATCH, MSG_DONTWAIT, NULL);
    for (int i = 0; i < count; i++) {
        struct bytes packet = {raw->slots[i].packet, messages[i].msg_len};

        if (receiver == &raw->errors[receiver->ipv4])
            deliver_error(receiver, packet);
        else
            deliver_segment(receiver, &messages[i].msg_hdr, packet);
    }
}

void raw_receive_now(struct raw *raw, int timeout_ms)
{
    struct pollfd waits[RAW_ROLES * VERSIONS];
    struct receiver *receivers[RAW_ROLES * VERSIONS];

    for (size_t i = 0; i < G_N_ELEMENTS(waits); i++) {
        receivers[i] = &raw->segments[i / VERSIONS][i % VERSIONS];
        waits[i] = (struct pollfd){receivers[i]->raw ? receivers[i]->fd : -1, POLLIN, 0};
    }
    poll(waits, G_N_ELEMENTS(waits), timeout_ms);
    for (size_t i = 0; i < G_N_ELEMENTS(waits); i++)
        if (waits[i].revents)
            on_readable(&receivers[i]->poll, 0, UV_READABLE);
}

static int open_socket(bool ipv4, int protocol)
{
    return socket(ipv4 ? AF_INET : AF_INET6, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, protocol);
}

/* Only the host's root may exceed the system's limit on a buffer. */
static void enlarge_buffer(int fd, int forced, int limited)
{
    if (!sockopt_set(fd, SOL_SOCKET, forced, BUFFER_SIZE))
        sockopt_set(fd, SOL_SOCKET, limited, BUFFER_SIZE);
}

static bool set_hearing(int fd, bool hears)
{
    return sockopt_set(fd, SOL_SOCKET, SO_BINDTOIFINDEX, hears ? 0 : NO_SUCH_DEVICE);
}

static bool open_receiver(struct raw *raw, uv_loop_t *loop, struct receiver *receiver, bool ipv4,
                          int protocol)
{
    int fd = open_socket(ipv4, protocol);

    if (fd < 0)
        return false;

    int status = uv_poll_init(loop, &receiver->poll, fd);
    if (status != 0) {
        close(fd);
        errno = -status;
        return false;
    }
    receiver->raw = raw;
    receiver->fd = fd;
    receiver->ipv4 = ipv4;
    receiver->poll.data = receiver;
    raw->references++;
    uv_poll_start(&receiver->poll, UV_READABLE, on_readable);
    /* This only saves work, so a kernel may refuse it. */
    set_hearing(fd, false);
    return true;
}

static bool open_for_segments(struct raw *raw, uv_loop_t *loop, enum raw_role role, bool ipv4)
{
    struct receiver *receiver = &raw->segments[role][ipv4];
    struct filter filter;

    receiver->role = role;
    if (!open_receiver(raw, loop, receiver, ipv4, IPPROTO_TCP))
        return false;

    int fd = receiver->fd;
    (role == RAW_CLIENT ? filter_for_client : filter_for_server)(&filter, ipv4 ? FILTER_AT_IPV4
                                                                               : FILTER_AT_TCP);
    enlarge_buffer(fd, SO_RCVBUFFORCE, SO_RCVBUF);
    if (!sockopt_attach_filter(fd, filter.code, filter.length))
        return false;
    if (role == RAW_SERVER)
        sockopt_set(fd, SOL_SOCKET, SO_RCVMARK, 1);
    if (ipv4)
        return sockopt_set(fd, IPPROTO_IP, IP_PKTINFO, 1);
    return sockopt_set(fd, IPPROTO_IPV6, IPV6_RECVPKTINFO, 1) &&
           sockopt_set(fd, IPPROTO_IPV6, IPV6_RECVHOPLIMIT, 1);
}

/* Errors are rare, so these sockets always hear. */
static bool open_for_errors(struct raw *raw, uv_loop_t *loop, bool ipv4)
{
    struct receiver *receiver = &raw->errors[ipv4];
    uint32_t blocked =
        ~(1U << ICMP_DEST_UNREACH | 1U << ICMP_TIME_EXCEEDED | 1U << ICMP_PARAMETERPROB);
    struct icmp6_filter filter;

    if (!open_receiver(raw, loop, receiver, ipv4, ipv4 ? IPPROTO_ICMP : IPPROTO_ICMPV6))
        return false;
    ICMP6_FILTER_SETBLOCKALL(&filter);
    for (int type = ICMP6_DST_UNREACH; type <= ICMP6_PARAM_PROB; type++)
        ICMP6_FILTER_SETPASS(type, &filter);

    int fd = receiver->fd;
    if (ipv4 ? setsockopt(fd, SOL_RAW, RAW_ICMP_FILTER, &blocked, sizeof blocked)
             : setsockopt(fd, IPPROTO_ICMPV6, ICMP6_FILTER, &filter, sizeof filter))
        return false;
    return set_hearing(fd, true);
}

static bool open_sender(struct raw *raw, bool ipv4)
{
    static const uint8_t group_v4[] = {224, 0, 0, 0};
    struct endpoint group = ipv4 ? endpoint_v4(group_v4, 0) : (struct endpoint){{0xFF, 0x0E}, 0};
    struct sock_filter drop = BPF_STMT(BPF_RET | BPF_K, 0);
    union socket_address address;
    socklen_t size = endpoint_to_sockaddr(&group, ipv4 ? AF_INET : AF_INET6, &address);
    int fd = raw->senders[ipv4] = open_socket(ipv4, IPPROTO_TCP);

    if (fd < 0 || !sockopt_attach_filter(fd, &drop, 1) || bind(fd, &address.any, size) != 0)
        return false;
    enlarge_buffer(fd, SO_SNDBUFFORCE, SO_SNDBUF);
    if (ipv4)
        return sockopt_set(fd, IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_DO);

    /* A route can make an address local without any interface having it. */
    return sockopt_set(fd, IPPROTO_IPV6, IPV6_DONTFRAG, 1) &&
           sockopt_set(fd, IPPROTO_IPV6, IPV6_FREEBIND, 1);
}

static bool open_version(struct raw *raw, uv_loop_t *loop, bool ipv4)
{
    return open_sender(raw, ipv4) && open_for_segments(raw, loop, RAW_CLIENT, ipv4) &&
           open_for_segments(raw, loop, RAW_SERVER, ipv4) && open_for_errors(raw, loop, ipv4);
}

struct raw *raw_open(uv_loop_t *loop)
{
    struct raw *raw = g_new0(struct raw, 1);

    raw->references = 1;
    raw->senders[false] = raw->senders[true] = -1;
    if (open_version(raw, loop, true) && (open_version(raw, loop, false) || errno == EAFNOSUPPORT))
        return raw;

    int error = errno;
    raw_close(raw);
    errno = error;
    return NULL;
}

static void unreference(struct raw *raw)
{
    if (--raw->references == 0)
        g_free(raw);
}

static void on_closed(uv_handle_t *handle)
{
    struct receiver *receiver = handle->data;

    close(receiver->fd);
    unreference(receiver->raw);
}

static void close_receiver(struct receiver *receiver)
{
    if (receiver->raw)
        uv_close((uv_handle_t *)&receiver->poll, on_closed);
}

void raw_close(struct raw *raw)
{
    for (int version = 0; version < VERSIONS; version++) {
        for (int role = 0; role < RAW_ROLES; role++)
            close_receiver(&raw->segments[role][version]);
        close_receiver(&raw->errors[version]);
        if (raw->senders[version] >= 0)
            close(raw->senders[version]);
    }
    unreference(raw);
}

void raw_set_handler(struct raw *raw, enum raw_role role, struct raw_handler handler)
{
    raw->handlers[role] = handler;
}

void raw_hold(struct raw *raw, enum raw_role role, bool ipv4)
{
    struct receiver *receiver = &raw->segments[role][ipv4];

    if (receiver->holds++ == 0 && receiver->raw)
        set_hearing(receiver->fd, true);
}

void raw_release(struct raw *raw, enum raw_role role, bool ipv4)
{
    struct receiver *receiver = &raw->segments[role][ipv4];

    if (--receiver->holds == 0 && receiver->raw)
        set_hearing(receiver->fd, false);
}

static void add_control(struct msghdr *message, int level, int type, const void *value, size_t size)
{
    struct cmsghdr *header = (void *)((uint8_t *)message->msg_control + message->msg_controllen);

    *header = (struct cmsghdr){CMSG_LEN(size), level, type};
    memcpy(CMSG_DATA(header), value, size);
    message->msg_controllen += CMSG_SPACE(size);
}

static void add_number(struct msghdr *message, int level, int type, uint32_t value)
{
    if (value != 0)
        add_control(message, level, type, &value, sizeof value);
}

static void add_routing(struct msghdr *message, const struct endpoint *source,
                        const struct routing *routing)
{
    if (endpoint_is_v4(source)) {
        struct in_pktinfo info = {.ipi_ifindex = routing->device};

        memcpy(&info.ipi_spec_dst, source->address + ENDPOINT_V4_OFFSET, sizeof info.ipi_spec_dst);
        add_control(message, IPPROTO_IP, IP_PKTINFO, &info, sizeof info);
        add_number(message, IPPROTO_IP, IP_TOS, routing->tos);
        add_number(message, IPPROTO_IP, IP_TTL, routing->hop_limit);
    } else {
        struct in6_pktinfo info = {.ipi6_ifindex = (unsigned)routing->device};

        memcpy(&info.ipi6_addr, source->address, sizeof info.ipi6_addr);
        add_control(message, IPPROTO_IPV6, IPV6_PKTINFO, &info, sizeof info);
        add_number(message, IPPROTO_IPV6, IPV6_TCLASS, routing->tos);
        add_number(message, IPPROTO_IPV6, IPV6_HOPLIMIT, routing->hop_limit);
    }
    add_number(message, SOL_SOCKET, SO_MARK, routing->mark);
}

int raw_send(struct raw *raw, const struct segment *segment, const struct routing *routing)
{
    bool ipv4 = endpoint_is_v4(&segment->destination);
    struct endpoint host = segment->destination;
    union socket_address address;
    struct control control = {.space = {0}};
    uint8_t header[SEGMENT_HEADER_SIZE + SEGMENT_OPTIONS_MAX];
    struct iovec vectors[] = {
        {header, segment_put_header(segment, header)},
        {(void *)segment->data.data, segment->data.size},
    };

    host.port = 0; /* to a raw IPv6 socket, it would be the protocol */
    struct msghdr message = {
        .msg_name = &address,
        .msg_namelen = endpoint_to_sockaddr(&host, ipv4 ? AF_INET : AF_INET6, &address),
        .msg_iov = vectors,
        .msg_iovlen = G_N_ELEMENTS(vectors),
        .msg_control = &control,
    };

    if (raw->senders[ipv4] < 0)
        return EAFNOSUPPORT;
    add_routing(&message, &segment->source, routing);

    /* Beside a source address, IPv6 takes the device in a control message as a mere hint. */
    bool binds = !ipv4 && routing->device != 0;
    if (binds)
        sockopt_set(raw->senders[ipv4], SOL_SOCKET, SO_BINDTOIFINDEX, routing->device);
    int error = sendmsg(raw->senders[ipv4], &message, 0) < 0 ? errno : 0;
    if (binds)
        sockopt_set(raw->senders[ipv4], SOL_SOCKET, SO_BINDTOIFINDEX, 0);
    return error;
}

void raw_overhear(struct raw *raw, bool ipv4, const uint16_t *ports, size_t count)
{
    const struct receiver *receiver = &raw->segments[RAW_CLIENT][ipv4];
    struct filter filter;

    filter_for_client_ports(&filter, ipv4 ? FILTER_AT_IPV4 : FILTER_AT_TCP, ports, count);
    if (receiver->raw)
        sockopt_attach_filter(receiver->fd, filter.code, filter.length);
}

void raw_overhear_syns(struct raw *raw, const uint16_t *ports, size_t count)
{
    for (int ipv4 = 0; ipv4 < VERSIONS; ipv4++) {
        const struct receiver *receiver = &raw->segments[RAW_SERVER][ipv4];
        struct filter filter;

        filter_for_server_ports(&filter, ipv4 ? FILTER_AT_IPV4 : FILTER_AT_TCP, ports, count);
        if (receiver->raw)
            sockopt_attach_filter(receiver->fd, filter.code, filter.length);
    }
}

/* The IPv6 sender can already use a source address that is not ours. */
void raw_replay(struct raw *raw, const struct segment *segment)
{
    bool ipv4 = endpoint_is_v4(&segment->source);

    if (ipv4)
        sockopt_set(raw->senders[ipv4], IPPROTO_IP, IP_TRANSPARENT, 1);
    raw_send(raw, segment, &(struct routing){0});
    if (ipv4)
        sockopt_set(raw->senders[ipv4], IPPROTO_IP, IP_TRANSPARENT, 0);
}
