#include "daemon/selftest/loopback.h"

#include "daemon/net/sockopt.h"
#include "daemon/selftest/patience.h"

#include <errno.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <unistd.h>

enum {
    IPV4_GRACE_TICKS = 10, /* once IPv6 has connected */
};

struct trial {
    struct endpoint address;
    int listener;
    int client;
    int error; /* EINPROGRESS until it is known */
};

static int family_of(const struct endpoint *address)
{
    return endpoint_is_v4(address) ? AF_INET : AF_INET6;
}

int loopback_socket(const struct endpoint *address)
{
    const struct linger not_at_all = {.l_onoff = 1};
    int fd = socket(family_of(address), SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);

    if (fd >= 0)
        setsockopt(fd, SOL_SOCKET, SO_LINGER, &not_at_all, sizeof not_at_all);
    return fd;
}

int loopback_listen(struct endpoint *address)
{
    union socket_address name;
    int fd = loopback_socket(address);

    if (fd < 0)
        return -1;
    address->port = 0;

    socklen_t size = endpoint_to_sockaddr(address, family_of(address), &name);
    if (bind(fd, &name.any, size) == 0 && listen(fd, SOMAXCONN) == 0 &&
        getsockname(fd, &name.any, &size) == 0 && endpoint_from_sockaddr(address, &name.any, size))
        return fd;

    int error = errno;
    close(fd);
    errno = error;
    return -1;
}

static struct trial trial_begin(struct endpoint address)
{
    struct trial trial = {address, .client = -1};
    union socket_address name;

    trial.listener = loopback_listen(&trial.address);
    if (trial.listener >= 0) {
        /* The SYN/ACK is proof enough, and so the host counts no accepted connection. */
        sockopt_set(trial.listener, IPPROTO_TCP, TCP_DEFER_ACCEPT, 1);
        trial.client = loopback_socket(&address);
    }

    socklen_t size = endpoint_to_sockaddr(&trial.address, family_of(&address), &name);
    if (trial.client < 0 || connect(trial.client, &name.any, size) != 0)
        trial.error = errno;
    return trial;
}

static void trial_wait(struct trial *trial, int timeout_ms)
{
    struct pollfd client = {trial->client, POLLOUT, 0};

    if (trial->error == EINPROGRESS && poll(&client, 1, timeout_ms) > 0)
        trial->error = sockopt_get(trial->client, SOL_SOCKET, SO_ERROR);
}

static void trial_end(const struct trial *trial)
{
    if (trial->client >= 0)
        close(trial->client);
    if (trial->listener >= 0)
        close(trial->listener);
}

int loopback_choose(struct endpoint *out)
{
    static const uint8_t localhost[] = {127, 0, 0, 1};
    struct trial ipv4 = trial_begin(endpoint_v4(localhost, 0));
    struct trial ipv6 = trial_begin((struct endpoint){.address[15] = 1});
    int ticks = PATIENCE_TICKS;

    while (ticks-- > 0 && ipv4.error && (ipv4.error == EINPROGRESS || ipv6.error == EINPROGRESS)) {
        trial_wait(&ipv4, TICK_MS);
        trial_wait(&ipv6, ipv4.error == EINPROGRESS || !ipv4.error ? 0 : TICK_MS);
        if (!ipv6.error && ticks > IPV4_GRACE_TICKS)
            ticks = IPV4_GRACE_TICKS;
    }
    trial_end(&ipv4);
    trial_end(&ipv6);
    *out = ipv4.error ? ipv6.address : ipv4.address;
    if (!ipv4.error || !ipv6.error)
        return 0;
    return ipv4.error == EINPROGRESS || ipv6.error == EINPROGRESS ? ETIMEDOUT : ipv4.error;
}
