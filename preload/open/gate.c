#include "preload/open/gate.h"

#include "preload/base/memory.h"
#include "preload/base/sys.h"
#include "preload/state/config.h"
#include "preload/state/log.h"
#include "proto/gate.h"

#include <fcntl.h>
#include <sys/ioctl.h>

enum {
    DRAIN_MAX = 1 << 16,
};

struct filters {
    struct filter found;
    struct filter wanted;
};

static bool attach(int fd, struct sock_filter *code, unsigned short length)
{
    struct sock_fprog program = {length, code};

    return kernel(setsockopt, fd, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program) == 0;
}

/* To everyone else this is the program's own filter, so nobody serves the listener from then on. */
static enum reason seal(int fd, enum reason reason)
{
    attach(fd, &(struct sock_filter)BPF_STMT(BPF_RET | BPF_K, 0), 1);
    return reason;
}

static bool read_filter(int fd, struct filter *out)
{
    socklen_t length = FILTER_MAX_LENGTH;
    bool read = kernel(getsockopt, fd, SOL_SOCKET, SO_GET_FILTER, out->code, &length) == 0;

    out->length = read ? (unsigned short)length : 0;
    return read;
}

static struct bytes exempting(const struct networks *networks)
{
    return (struct bytes){(const uint8_t *)networks->items,
                          settings_malformed ? 0 : networks->count * sizeof *networks->items};
}

static enum reason put_up(int fd, bool replace, struct filters *filters)
{
    struct filter *found = &filters->found;
    struct filter *wanted = &filters->wanted;

    if (!read_filter(fd, found))
        return seal(fd, REASON_OWN_FILTER);
    if (filter_is_gate(found) && !replace)
        return REASON_NONE;
    filter_for_listener(wanted);
    if (found->length > 0 && !filter_is_gate(found) && !filter_equal(found, wanted))
        return seal(fd, REASON_OWN_FILTER);

    if (gate_build(wanted, exempting(&settings.only), exempting(&settings.except)) &&
        (filter_equal(found, wanted) || attach(fd, wanted->code, wanted->length)))
        return REASON_NONE;

    /* If this one is taken, the exemptions were too many. If not, the daemon will have to do it. */
    gate_build(wanted, (struct bytes){0}, (struct bytes){0});
    return attach(fd, wanted->code, wanted->length) ? REASON_BAD_SETTING : REASON_NONE;
}

static void drain(int fd)
{
    if (!(poll_now(fd, POLLIN) & POLLIN) || socket_get(fd, SOL_SOCKET, SO_ACCEPTCONN) != 1)
        return;

    bool blocks = !(kernel(fcntl, fd, F_GETFL) & O_NONBLOCK);
    int waiting;

    if (blocks) /* for another holder may be quicker, and no more will come */
        kernel(ioctl, fd, FIONBIO, &(int){1});
    for (int i = 0; i < DRAIN_MAX && (waiting = (int)kernel(accept4, fd, 0, 0, SOCK_CLOEXEC)) >= 0;
         i++)
        gate_discard(waiting, REASON_NOT_ENCRYPTED);
    if (blocks)
        kernel(ioctl, fd, FIONBIO, &(int){0});
}

/* There is no peeking at a connection, so with exemptions it is for accept to judge them. */
void gate_drain(int fd)
{
    if (exempting(&settings.only).size + exempting(&settings.except).size == 0)
        drain(fd);
}

enum reason gate_raise(int fd, bool replace)
{
    struct filters *filters = scratch_take(sizeof *filters);
    enum reason reason = filters ? put_up(fd, replace, filters) : seal(fd, REASON_NO_RESOURCES);

    scratch_give(filters);
    return reason;
}

bool gate_is_up(int fd)
{
    struct filter *found = scratch_take(sizeof *found);
    bool up = found && read_filter(fd, found) && filter_is_gate(found);

    scratch_give(found);
    return up;
}

enum reason gate_judge(enum inspace_encrypt level, struct endpoint local, struct endpoint peer,
                       const struct peer_identity *identity)
{
    bool peer_is_known = peer.port != 0;

    if (level <= INSPACE_ENCRYPT_TRY)
        return REASON_NONE;
    if (settings_malformed)
        return REASON_BAD_SETTING;
    peer.port = local.port;
    if (peer_is_known && !settings_admit(&settings, &peer))
        return REASON_NONE;
    if (!identity)
        return REASON_NOT_ENCRYPTED;
    if (level == INSPACE_ENCRYPT_TRUSTED && !identity->name[0])
        return REASON_UNTRUSTED_PEER;
    return !settings.peers[0] || peer_names_match(settings.peers, identity->name, identity->user) ==
                                     PEER_NAMES_MATCH
               ? REASON_NONE
               : REASON_UNTRUSTED_PEER;
}

void gate_discard(int fd, enum reason reason)
{
    const struct linger not_at_all = {.l_onoff = 1};

    if (log_is_on()) {
        struct shared_socket shared = {
            .ends = {.local = socket_local(fd), .peer = socket_peer(fd)}};

        if (shared.ends.peer.port != 0)
            log_outcome("accept", &shared, reason, ECONNREFUSED);
    }
    kernel(setsockopt, fd, SOL_SOCKET, SO_LINGER, &not_at_all, sizeof not_at_all);
    kernel(close, fd);
}

int gate_stray(int fd)
{
    if (settings_encryption(&settings) <= INSPACE_ENCRYPT_TRY)
        return PASS;

    int family = socket_get(fd, SOL_SOCKET, SO_DOMAIN);
    if ((family != AF_INET && family != AF_INET6) ||
        socket_get(fd, SOL_SOCKET, SO_TYPE) == SOCK_DGRAM)
        return PASS;
    if (socket_get(fd, SOL_SOCKET, SO_PROTOCOL) == IPPROTO_TCP &&
        socket_get(fd, SOL_SOCKET, SO_ACCEPTCONN) == 1)
        gate_raise(fd, false);
    return -EPROTONOSUPPORT;
}
