#include "preload/open/direct.h"

#include "preload/base/lock.h"
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/state/config.h"
#include "proto/client/opening.h"
#include "proto/filter.h"
#include "proto/offer.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <string.h>

enum {
    SERVERS = 16,
    /* Of the daemon's upgrades, so that only a busy client is missing from its counts. */
    STREAK = 256,
    GAP_MS = 1000, /* that ends a streak */
    LEASE_MS = 100,
    SHORT_WHILE_MS = 50,
    OPTIONS_MAX = 256,
};

/* Under the process lock. */
static struct server {
    struct endpoint address;
    unsigned streak;
    int64_t upgraded_at;
    int64_t took;
} servers[SERVERS];

static struct server *server_of(const struct sock *sock)
{
    return &servers[endpoint_hash(&sock->shared->ends.peer) % SERVERS];
}

/* The kernel goes by the Outer options, and acknowledges at once with nothing on the ACK. */
static bool needs_daemon(const struct syn_data *syn)
{
    struct offer inner = offer_read((struct bytes){0}, syn);

    return inner.mss || inner.scales_window || inner.sack_ok || opening_has_echo_cookie(syn) ||
           mode_switch_find(syn->prefix, syn->suffix) != SWITCH_NONE;
}

void direct_learn(const struct sock *sock, const struct reply *reply)
{
    const struct control_reply *head = &reply->head;
    const struct syn_data answer = {
        .prefix = {reply->options, head->prefix_size},
        .suffix = {reply->options + head->prefix_size, head->suffix_size},
    };
    struct server *server = server_of(sock);
    int64_t now = clock_now();

    process_lock();
    bool continues = endpoint_equal(&server->address, &sock->shared->ends.peer) &&
                     now - server->upgraded_at < GAP_MS * MILLISECOND;
    unsigned streak = continues ? size_min(server->streak + 1, STREAK) : 1;

    *server = (struct server){
        .address = sock->shared->ends.peer,
        .streak = head->type == REPLY_UPGRADED && !needs_daemon(&answer) ? streak : 0,
        .upgraded_at = now,
        .took = now - sock->shared->handshake.heard_at,
    };
    process_unlock();
}

static bool has_lease(const struct sock *sock)
{
    struct server *server = server_of(sock);
    int64_t age = clock_now() - server->upgraded_at;

    process_lock();
    bool leased = server->streak == STREAK && age < LEASE_MS * MILLISECOND &&
                  endpoint_equal(&server->address, &sock->shared->ends.peer);
    process_unlock();
    return leased;
}

static bool is_usual(const struct sock *sock)
{
    const struct shared_socket *shared = sock->shared;

    return shared->flags.pristine && !shared->choices.encrypt && !shared->choices.fast_open &&
           shared->choices.mode != INSPACE_MODE_HANDSHAKE &&
           shared->choices.layout == INSPACE_LAYOUT_HEAD &&
           shared->local_options.prefix_size == 0 && !shared->local_options.has_suffix &&
           settings.options_size <= OPTIONS_MAX && !endpoint_is_link_local(&shared->ends.peer) &&
           !sock_is_shared(sock) && !process_is_sandboxed();
}

static bool send_syn_u(const struct sock *sock, int fd, struct bytes data)
{
    union socket_address peer;
    socklen_t size =
        endpoint_to_sockaddr(&sock->shared->ends.peer, sock->shared->status.family, &peer);
    struct sock_fprog filter = filter_for_direct_syn_u();

    return kernel(setsockopt, fd, SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof filter) == 0 &&
           socket_set(fd, IPPROTO_TCP, TCP_FASTOPEN_NO_COOKIE, 1) == 0 &&
           kernel(sendto, fd, data.data, data.size, MSG_FASTOPEN | MSG_DONTWAIT | MSG_NOSIGNAL,
                  &peer, size) == (long)data.size;
}

bool direct_begin(const struct sock *sock, int fd)
{
    const struct syn_data syn_u = {.suffix = {settings.options, settings.options_size}};
    uint8_t data[SYN_DATA_HEADER_SIZE + OPTIONS_MAX];

    if (!has_lease(sock) || !is_usual(sock) || needs_daemon(&syn_u) || socket_local(fd).port)
        return false;
    if (send_syn_u(sock, fd, (struct bytes){data, syn_data_encode(&syn_u, data, sizeof data)}))
        return true;
    direct_abort(sock, fd);
    return false;
}

/* Takes the SYN/ACK-U's header and options, which leaves its payload. Returns 0 or -errno. */
static int take_answer(int fd, uint8_t *out, struct syn_data *answer)
{
    long size = kernel(recvfrom, fd, out, SYN_DATA_HEADER_SIZE, MSG_DONTWAIT);

    if (size != SYN_DATA_HEADER_SIZE)
        return size < 0 ? (int)size : -EPROTO;

    size_t options_size = syn_data_head_options_size(out);
    if (options_size > 0 &&
        kernel(recvfrom, fd, out + size, options_size, MSG_DONTWAIT) != (long)options_size)
        return -EPROTO;

    /* One with payload is refused here, for its size. */
    return syn_data_decode((struct bytes){out, (size_t)size + options_size}, answer) ==
                       SYN_DATA_UPGRADED &&
                   !needs_daemon(answer)
               ? 0
               : -EPROTO;
}

enum direct_result direct_advance(const struct sock *sock, int fd, int64_t began_at,
                                  struct reply *out)
{
    struct syn_data answer;
    int result = take_answer(fd, out->options, &answer);

    if (result == -EAGAIN &&
        clock_now() - began_at < 2 * server_of(sock)->took + SHORT_WHILE_MS * MILLISECOND)
        return DIRECT_PENDING;
    if (result < 0) {
        direct_abort(sock, fd);
        return DIRECT_FAILED;
    }
    socket_set(fd, SOL_SOCKET, SO_DETACH_FILTER, 0);
    out->head = (struct control_reply){
        .type = REPLY_UPGRADED,
        .local = socket_local(fd),
        .prefix_size = (uint16_t)answer.prefix.size,
        .suffix_size = (uint16_t)answer.suffix.size,
    };
    memmove(out->options, answer.prefix.data, answer.prefix.size + answer.suffix.size);
    return DIRECT_UPGRADED;
}

void direct_abort(const struct sock *sock, int fd)
{
    process_lock();
    server_of(sock)->streak = 0;
    process_unlock();
    socket_disconnect(fd);
    socket_get(fd, SOL_SOCKET, SO_ERROR);
    socket_set(fd, SOL_SOCKET, SO_DETACH_FILTER, 0);
    socket_set(fd, IPPROTO_TCP, TCP_FASTOPEN_NO_COOKIE, 0);
}

void direct_forget(void)
{
    process_lock();
    memset(servers, 0, sizeof servers);
    process_unlock();
}
