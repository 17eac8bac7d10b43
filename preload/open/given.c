#include "given.h"

#include "preload/base/inlining.h"
#include "preload/base/sys.h"
#include "preload/state/config.h"
#include "proto/crypto/peer_names.h"

/* Unlike getpeername, SO_PEERNAME answers in any state. It wants the address's exact size. */
struct endpoint given_peer(int fd)
{
    union socket_address address;
    socklen_t size =
        socket_get(fd, SOL_SOCKET, SO_DOMAIN) == AF_INET ? sizeof address.v4 : sizeof address.v6;
    struct endpoint peer = {0};

    if (kernel(getsockopt, fd, SOL_SOCKET, SO_PEERNAME, &address, &size) == 0)
        endpoint_from_sockaddr(&peer, &address.any, size);
    return peer;
}

/* Who dialled is not known. So either end's port may be the one in a list, and is enough there. */
static bool is_exempt(struct endpoint peer, uint16_t local_port)
{
    struct endpoint as_client = peer;

    as_client.port = local_port;
    return !settings_malformed &&
           (networks_contain(&settings.except, &peer) ||
            networks_contain(&settings.except, &as_client) ||
            (!settings_admit(&settings, &peer) && !settings_admit(&settings, &as_client)));
}

bool given_may_be_plain(int fd)
{
    if (settings_encryption(&settings) <= INSPACE_ENCRYPT_TRY)
        return true;

    struct endpoint peer = given_peer(fd);
    return peer.port == 0 || is_exempt(peer, socket_local(fd).port);
}

RARE bool given_is_exempt(int fd)
{
    struct endpoint peer = socket_peer(fd);

    return peer.port != 0 && is_exempt(peer, socket_local(fd).port);
}

/* A server has no user, and USER@ does not apply to it. */
static bool is_trusted(const struct peer_identity *peer)
{
    const char *user = peer->is_client ? peer->user : NULL;

    return peer->name[0] && (!settings.peers[0] || peer_names_match(settings.peers, peer->name,
                                                                    user) == PEER_NAMES_MATCH);
}

bool given_meets_level(const struct sock *sock, int fd)
{
    const struct shared_socket *shared = sock->shared;
    enum inspace_encrypt level = settings_encryption(&settings);

    if (level <= INSPACE_ENCRYPT_TRY || sock_phase(sock) == PHASE_LISTENING)
        return true;
    if (is_exempt(shared->ends.peer, socket_local(fd).port))
        return true;
    if (phase_is_pending(sock_phase(sock)))
        return shared->choices.encrypt >= level;
    if (!shared->encrypted)
        return sock_phase(sock) != PHASE_UPGRADED && given_may_be_plain(fd);
    return level < INSPACE_ENCRYPT_TRUSTED || is_trusted(&sock_encryption(sock)->session.peer);
}
