#include "daemon/net/repair.h"

#include "daemon/net/guard.h"
#include "daemon/net/sockopt.h"
#include "proto/option.h"

#include <errno.h>
#include <linux/net_tstamp.h>
#include <netinet/tcp.h>
#include <string.h>
#include <sys/param.h>

enum {
    MAXSEG_LIMIT = 32767, /* the most that TCP_MAXSEG takes */
};

static int last_error;

static bool set_tcp(int fd, int name, uint32_t value)
{
    return sockopt_set(fd, IPPROTO_TCP, name, (int)value);
}

static uint16_t send_mss(const struct socket_facts *facts, const struct repair *repair)
{
    int mss = repair->terms.mss;

    return (uint16_t)(facts->max_segment > 0 ? MIN(mss, facts->max_segment) : mss);
}

bool repair_set_sequences(int fd, uint32_t send_next, uint32_t receive_next)
{
    return set_tcp(fd, TCP_REPAIR_QUEUE, TCP_RECV_QUEUE) &&
           set_tcp(fd, TCP_QUEUE_SEQ, receive_next) &&
           set_tcp(fd, TCP_REPAIR_QUEUE, TCP_SEND_QUEUE) && set_tcp(fd, TCP_QUEUE_SEQ, send_next);
}

bool repair_pin_port(int fd, uint16_t port)
{
    return sockopt_set(fd, IPPROTO_IP, IP_LOCAL_PORT_RANGE, (int)((uint32_t)port << 16 | port));
}

socklen_t repair_address(const struct endpoint *endpoint, int family, uint32_t scope_id,
                         union socket_address *out)
{
    socklen_t size = endpoint_to_sockaddr(endpoint, family, out);

    if (family == AF_INET6)
        out->v6.sin6_scope_id = scope_id;
    return size;
}

static bool connect_ends(int fd, int family, const struct repair *repair)
{
    union socket_address local;
    union socket_address peer;
    socklen_t size = repair_address(&repair->local, family, repair->scope_id, &local);

    repair_address(&repair->peer, family, repair->scope_id, &peer);
    if (repair->port == REPAIR_PORT_BOUND)
        return bind(fd, &local.any, size) == 0 && connect(fd, &peer.any, size) == 0;
    if (!repair_pin_port(fd, repair->local.port))
        return false;

    bool connected = connect(fd, &peer.any, size) == 0;
    repair_pin_port(fd, 0);
    return connected;
}

static bool set_terms(int fd, const struct socket_facts *facts, const struct repair *repair)
{
    const struct terms *terms = &repair->terms;

    /* Scales of zero are set too: connect has already chosen one for receiving. */
    struct tcp_repair_opt options[4] = {
        {OPTION_MSS, send_mss(facts, repair)},
        {OPTION_WINDOW_SCALE, terms->send_scale | (uint32_t)terms->receive_scale << 16},
    };
    socklen_t count = 2;

    if (terms->sack)
        options[count++].opt_code = OPTION_SACK_OK;
    if (terms->timestamps)
        options[count++].opt_code = OPTION_TIMESTAMPS;
    if (setsockopt(fd, IPPROTO_TCP, TCP_REPAIR_OPTIONS, options, count * sizeof *options) != 0)
        return false;

    /* An odd value asks for microseconds. Round up, as the clock must not run backwards. */
    return !terms->timestamps || set_tcp(fd, TCP_TIMESTAMP, (repair->timestamp + 1) & ~1U);
}

static bool set_windows(int fd, const struct repair *repair)
{
    struct tcp_repair_window window = {
        .snd_wl1 = repair->receive_next - 1,
        .snd_wnd = repair->send_window,
        .max_window = repair->send_window,
        .rcv_wnd = repair->receive_window,
        .rcv_wup = repair->receive_next,
    };

    return setsockopt(fd, IPPROTO_TCP, TCP_REPAIR_WINDOW, &window, sizeof window) == 0;
}

/*
 * A segment may fill half of the peer's largest window, which connect did not know. Any change of
 * IP options, on a connected socket of either version, has the kernel size segments again.
 */
static bool fit_segments_to_window(int fd, const struct repair *repair)
{
    return repair->terms.mss <= repair->send_window / 2 ||
           setsockopt(fd, IPPROTO_IP, IP_OPTIONS, NULL, 0) == 0;
}

bool repair_send(int fd, struct bytes data, bool report_ack)
{
    union {
        struct cmsghdr header;
        uint8_t space[CMSG_SPACE(sizeof(uint32_t))];
    } control = {.header = {CMSG_LEN(sizeof(uint32_t)), SOL_SOCKET, SO_TIMESTAMPING}};
    const uint32_t on_ack = SOF_TIMESTAMPING_TX_ACK;

    memcpy(CMSG_DATA(&control.header), &on_ack, sizeof on_ack);
    while (data.size > 0) {
        struct iovec vector = {(void *)data.data, data.size};
        struct msghdr message = {
            .msg_iov = &vector,
            .msg_iovlen = 1,
            .msg_control = &control,
            .msg_controllen = report_ack ? sizeof control : 0,
        };
        ssize_t sent = sendmsg(fd, &message, MSG_DONTWAIT | MSG_NOSIGNAL);

        if (sent <= 0)
            return false;
        bytes_take(&data, (size_t)sent);
    }
    return true;
}

static bool fill_queues(int fd, const struct repair *repair)
{
    if (repair->unread.size > 0 &&
        !(set_tcp(fd, TCP_REPAIR_QUEUE, TCP_RECV_QUEUE) && repair_send(fd, repair->unread, false) &&
          set_tcp(fd, TCP_REPAIR_QUEUE, TCP_SEND_QUEUE)))
        return false;
    return set_windows(fd, repair) && fit_segments_to_window(fd, repair) &&
           repair_send(fd, repair->unacknowledged, repair->report_ack);
}

/* Leaving repair mode clears SO_REUSEADDR. */
bool repair_leave(int fd, const struct socket_facts *facts)
{
    return sockopt_set(fd, IPPROTO_TCP, TCP_REPAIR, TCP_REPAIR_OFF_NO_WP) &&
           (!facts->reuses_address || sockopt_set(fd, SOL_SOCKET, SO_REUSEADDR, 1));
}

/*
 * TCP_MAXSEG is set because connect sizes segments from it, and TCP_REPAIR_OPTIONS does not size
 * them again. A deferred connect would skip the repair.
 */
static bool build(int fd, const struct socket_facts *facts, const struct repair *repair)
{
    return (!facts->defers_connect || set_tcp(fd, TCP_FASTOPEN_CONNECT, 0)) &&
           set_tcp(fd, TCP_MAXSEG, MIN(send_mss(facts, repair), MAXSEG_LIMIT)) &&
           set_tcp(fd, TCP_REPAIR, TCP_REPAIR_ON) &&
           repair_set_sequences(fd, repair->send_next - (uint32_t)repair->unacknowledged.size,
                                repair->receive_next - (uint32_t)repair->unread.size) &&
           connect_ends(fd, facts->family, repair) && set_terms(fd, facts, repair) &&
           fill_queues(fd, repair) && repair_leave(fd, facts);
}

struct endpoint repair_local_end(int fd)
{
    union socket_address address;
    socklen_t size = sizeof address;
    struct endpoint end = {0};

    if (getsockname(fd, &address.any, &size) == 0)
        endpoint_from_sockaddr(&end, &address.any, size);
    return end;
}

/* Unlike getpeername, this still answers if the peer has already reset the connection. */
struct endpoint repair_peer_end(int fd, int family)
{
    union socket_address address;
    socklen_t size = family == AF_INET ? sizeof address.v4 : sizeof address.v6;
    struct endpoint end = {0};

    if (getsockopt(fd, SOL_SOCKET, SO_PEERNAME, &address, &size) == 0)
        endpoint_from_sockaddr(&end, &address.any, size);
    return end;
}

/* In repair mode, whoever holds the socket could bind, connect or listen anywhere. */
static int check_outcome(int fd, const struct socket_facts *facts, const struct repair *repair)
{
    struct endpoint local = repair_local_end(fd);
    struct endpoint peer = repair_peer_end(fd, facts->family);

    if (local.port != repair->local.port || !endpoint_equal(&peer, &repair->peer))
        return EBUSY;
    return endpoint_equal(&local, &repair->local) ? 0 : EADDRNOTAVAIL;
}

void repair_disconnect(int fd)
{
    const struct sockaddr nowhere = {.sa_family = AF_UNSPEC};

    /* It fails only if the socket has no address to leave. */
    (void)connect(fd, &nowhere, sizeof nowhere);
}

int repair_connect(int fd, const struct socket_facts *facts, const struct repair *repair)
{
    if (repair->mute && !guard_mute(fd))
        return errno;

    int error = build(fd, facts, repair) ? 0 : errno;

    if (repair->mute && !guard_unmute(fd) && error == 0)
        error = errno;
    if (error == 0 && !facts->unshared)
        error = check_outcome(fd, facts, repair);
    if (error == 0)
        return 0;
    last_error = error;
    repair_abandon(fd, facts);
    return error == EISCONN ? EBUSY : error;
}

int repair_take_error(void)
{
    int error = last_error;

    last_error = 0;
    return error;
}

bool repair_take_ack(int fd)
{
    struct msghdr message = {0};

    return recvmsg(fd, &message, MSG_ERRQUEUE | MSG_DONTWAIT) >= 0;
}

void repair_abandon(int fd, const struct socket_facts *facts)
{
    set_tcp(fd, TCP_REPAIR, TCP_REPAIR_ON);
    repair_disconnect(fd);
    if (facts->unshared)
        return;

    /* Again, for whatever its other holder did with the last moment of repair mode. */
    repair_leave(fd, facts);
    repair_disconnect(fd);
    sockopt_get(fd, SOL_SOCKET, SO_ERROR);
    set_tcp(fd, TCP_MAXSEG, (uint32_t)facts->max_segment);
    if (facts->defers_connect)
        set_tcp(fd, TCP_FASTOPEN_CONNECT, 1);
}
