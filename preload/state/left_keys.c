#include "preload/state/left_keys.h"

#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/state/descriptor.h"
#include "preload/state/keys.h"

#include <string.h>

void left_keys_put(const struct sock *sock)
{
    int channel = private_fd(&sock->companion);
    struct exported_keys keys;

    if (channel >= 0 && sock->keys && sock_is_shared(sock) && keys_export(sock->keys, &keys))
        kernel(sendto, channel, &keys, sizeof keys, MSG_DONTWAIT | MSG_NOSIGNAL);
    explicit_bzero(&keys, sizeof keys);
}

bool left_keys_are_due(const struct sock *sock)
{
    return sock_phase(sock) == PHASE_UPGRADED && sock->shared->encrypted && !sock->keys &&
           private_fd(&sock->request) >= 0 && !process_is_sandboxed();
}

void left_keys_take(struct sock *sock)
{
    struct exported_keys keys;

    if (kernel(recvfrom, private_fd(&sock->request), &keys, sizeof keys,
               MSG_PEEK | MSG_DONTWAIT | MSG_TRUNC) == sizeof keys)
        sock->keys = keys_create(&keys);
    explicit_bzero(&keys, sizeof keys);
}
