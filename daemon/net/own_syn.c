#include "daemon/net/own_syn.h"

#include "daemon/net/guard.h"
#include "daemon/net/sockopt.h"
#include "proto/filter.h"

#include <errno.h>
#include <glib.h>
#include <netinet/tcp.h>

enum {
    TFO_CLIENT_ENABLE = 1,
    SYN_DATA_MAX = 3072, /* Linux takes it from one page */
};

static bool set_tcp(const struct own_syn *own, int name, int value)
{
    return sockopt_set(own->fd, IPPROTO_TCP, name, value);
}

static int tcp_state(const struct own_syn *own)
{
    struct tcp_info info;
    socklen_t size = sizeof info;

    return getsockopt(own->fd, IPPROTO_TCP, TCP_INFO, &info, &size) == 0 ? info.tcpi_state
                                                                         : TCP_CLOSE;
}

static bool is_connected(const struct own_syn *own)
{
    int state = tcp_state(own);

    return own->state != OWN_SYN_IDLE && state != TCP_SYN_SENT && state != TCP_CLOSE;
}

/* Closes the socket without a word, and sets its next sequence numbers. It stays in repair mode. */
static bool rewind_to(const struct own_syn *own, uint32_t send_next, uint32_t receive_next)
{
    if (!set_tcp(own, TCP_REPAIR, TCP_REPAIR_ON))
        return false;
    repair_disconnect(own->fd);
    sockopt_get(own->fd, SOL_SOCKET, SO_ERROR);
    return repair_set_sequences(own->fd, send_next, receive_next);
}

/* In repair mode, whoever holds the socket could bind, connect or listen anywhere. */
static bool has_our_ends(const struct own_syn *own)
{
    struct endpoint local = repair_local_end(own->fd);
    struct endpoint peer = repair_peer_end(own->fd, own->facts.family);

    if (own->local.port != 0 && local.port != own->local.port)
        errno = EBUSY;
    else if (peer.port != 0 && !endpoint_equal(&peer, &own->peer))
        errno = EOPNOTSUPP;
    else
        return true;
    return false;
}

/* With `data` it sends a SYN. Without, it connects in repair mode, and then leaves that. */
static bool connect_from_port(const struct own_syn *own, const struct bytes *data)
{
    union socket_address peer;
    socklen_t size = repair_address(&own->peer, own->facts.family, own->scope_id, &peer);
    bool pins = !own->port_is_bound && own->local.port != 0;

    if ((data && !repair_leave(own->fd, &own->facts)) ||
        (pins && !repair_pin_port(own->fd, own->local.port)))
        return false;

    ssize_t sent = data ? sendto(own->fd, data->data, data->size,
                                 MSG_FASTOPEN | MSG_DONTWAIT | MSG_NOSIGNAL, &peer.any, size)
                        : connect(own->fd, &peer.any, size);
    int error = sent < 0 && errno != EINPROGRESS ? errno : 0;

    if (pins)
        sockopt_set(own->fd, IPPROTO_IP, IP_LOCAL_PORT_RANGE, own->facts.port_range);
    if (error == 0 && data && (size_t)MAX(sent, 0) != data->size)
        error = EMSGSIZE;
    errno = error == EISCONN ? EBUSY : error;
    return error == 0 && (data || repair_leave(own->fd, &own->facts)) && has_our_ends(own);
}

static bool hold_port(struct own_syn *own)
{
    own->state = OWN_SYN_IDLE;
    return rewind_to(own, 0, 0) && connect_from_port(own, NULL);
}

/*
 * A port that bind chose is lost with the first disconnect, unless it is bound again by number.
 * EINVAL says that the program had done so.
 */
static bool keep_port(struct own_syn *own)
{
    struct endpoint local = own->facts.local;
    union socket_address address;

    local.port = own->local.port;
    socklen_t size = repair_address(&local, own->facts.family, own->scope_id, &address);
    own->port_is_bound = true;
    return rewind_to(own, 0, 0) && (bind(own->fd, &address.any, size) == 0 || errno == EINVAL) &&
           hold_port(own);
}

/* A socket that was once connected still names its old port, so only connecting shows its own. */
static bool choose_port(struct own_syn *own, bool must_bind)
{
    for (int tries = 0; tries < HOLDER_PORT_TRIES; tries++) {
        if (!hold_port(own))
            return false;

        struct endpoint local = repair_local_end(own->fd);
        bool programs_own = local.port == own->facts.local.port;

        if (programs_own || !must_bind || holder_is_bindable(local.port)) {
            own->local = local;
            errno = EOPNOTSUPP;
            return !endpoint_equal(&local, &own->peer) &&
                   (!(programs_own || must_bind) || keep_port(own));
        }
    }
    errno = EADDRNOTAVAIL;
    return false;
}

static int prepare(struct own_syn *own, const struct holders *pool)
{
    bool v6_socket = own->facts.family == AF_INET6;

    if ((own->facts.defers_connect && !set_tcp(own, TCP_FASTOPEN_CONNECT, 0)) ||
        !set_tcp(own, TCP_FASTOPEN_NO_COOKIE, 1) || !choose_port(own, holders_must_bind(pool)))
        return errno;

    int mtu =
        sockopt_get(own->fd, v6_socket ? IPPROTO_IPV6 : IPPROTO_IP, v6_socket ? IPV6_MTU : IP_MTU);
    if (mtu <= 0)
        return ENETUNREACH;
    own->path_mss = segment_mss(&own->peer, (unsigned)mtu);
    return 0;
}

int own_syn_open(struct own_syn *own, const struct holders *pool)
{
    own->state = OWN_SYN_CLOSED;
    if (!(inspect_sysctl("ipv4/tcp_fastopen", 0, TFO_CLIENT_ENABLE) & TFO_CLIENT_ENABLE))
        return EOPNOTSUPP;
    own->state = OWN_SYN_IDLE;
    own->had_no_cookie = sockopt_get(own->fd, IPPROTO_TCP, TCP_FASTOPEN_NO_COOKIE);

    int error = prepare(own, pool);
    if (error != 0)
        own_syn_close(own);
    return error;
}

size_t own_syn_capacity(const struct own_syn *own)
{
    size_t mss = own->path_mss;

    if (own->facts.max_segment > 0)
        mss = MIN(mss, (size_t)own->facts.max_segment);
    return MIN(mss - MIN(mss, SEGMENT_OPTIONS_MAX), SYN_DATA_MAX);
}

static bool choose_answers(const struct own_syn *own, bool upgraded)
{
    struct filter filter;

    if (!upgraded)
        return own->completes_ordinary ? guard_unmute(own->fd) || errno == ENOENT
                                       : guard_mute(own->fd);
    filter_for_own_syn_u(&filter);
    return sockopt_attach_filter(own->fd, filter.code, filter.length);
}

static void send_syn(struct own_syn *own, const struct segment *syn)
{
    bool upgraded = syn->data.size > 0;
    bool repeats = own->state != OWN_SYN_IDLE && syn->seq == own->isn;

    if (repeats && (!upgraded || is_connected(own)))
        return;
    own->state = upgraded ? OWN_SYN_UPGRADED : OWN_SYN_ORDINARY;
    own->isn = syn->seq;
    own->size = (uint32_t)syn->data.size;
    if (!rewind_to(own, syn->seq, 0) || !choose_answers(own, upgraded) ||
        !set_tcp(own, TCP_QUICKACK, !upgraded) || !connect_from_port(own, &syn->data))
        own->error = errno;
}

/* Only a connected socket sends a RST, so one that is still waiting is made to look so. */
static void send_reset(struct own_syn *own, uint32_t seq)
{
    if (is_connected(own) ||
        (rewind_to(own, seq, own->answer_next) && connect_from_port(own, NULL)))
        repair_disconnect(own->fd);
    if (!guard_mute(own->fd) || !hold_port(own))
        own->error = errno;
}

void own_syn_send(struct own_syn *own, const struct segment *segment)
{
    if (own->state == OWN_SYN_CLOSED)
        return;
    if (segment->flags & SEGMENT_SYN)
        send_syn(own, segment);
    else if ((segment->flags & SEGMENT_RST) && segment->seq - own->isn - 1 <= own->size)
        send_reset(own, segment->seq);
}

enum own_syn_hearing own_syn_hear(struct own_syn *own, const struct segment *segment)
{
    if (own->state != OWN_SYN_UPGRADED && own->state != OWN_SYN_ORDINARY)
        return OWN_SYN_MISSED;
    if (!(segment->flags & SEGMENT_SYN) || segment->ack - own->isn - 1 > own->size)
        return OWN_SYN_HEARD;
    own->answer_next = segment->seq + 1;

    bool passes = own->state == OWN_SYN_ORDINARY
                      ? own->completes_ordinary
                      : syn_data_decode(segment->data, &(struct syn_data){0}) != SYN_DATA_ORDINARY;
    return passes && tcp_state(own) == TCP_SYN_SENT ? OWN_SYN_NOT_YET : OWN_SYN_HEARD;
}

void own_syn_expire(struct own_syn *own)
{
    if (own->state == OWN_SYN_UPGRADED && !is_connected(own) &&
        !(guard_mute(own->fd) && hold_port(own)))
        own->error = errno;
}

static void restore_options(struct own_syn *own)
{
    guard_unmute(own->fd);
    set_tcp(own, TCP_QUICKACK, 1);
    own->state = OWN_SYN_CLOSED;
}

int own_syn_complete(struct own_syn *own, size_t header_size)
{
    if (header_size > 0 &&
        recv(own->fd, NULL, header_size, MSG_TRUNC | MSG_DONTWAIT) != (ssize_t)header_size)
        return ECONNRESET;
    restore_options(own);
    return 0;
}

void own_syn_close(struct own_syn *own)
{
    if (own->state == OWN_SYN_CLOSED)
        return;
    if (own->state != OWN_SYN_IDLE)
        repair_disconnect(own->fd);
    repair_abandon(own->fd, &own->facts);
    set_tcp(own, TCP_FASTOPEN_NO_COOKIE, own->had_no_cookie);
    restore_options(own);
}
