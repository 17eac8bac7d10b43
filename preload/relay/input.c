/* From the connection to the program. */
#include "preload/base/sys.h"
#include "preload/relay/relay.h"
#include "preload/stream/lock.h"
#include "preload/stream/peek.h"
#include "preload/stream/relayed.h"

#include <linux/sockios.h>
#include <sys/ioctl.h>

enum {
    OFFER_MAX = 64 * 1024,
    PAUSE_MS = 5,
};

/* The kernel counts 1 here while it frees the last buffer, and wakes us. */
static bool has_unread(const struct relay *relay)
{
    return socket_query(relay->near, SIOCOUTQ) > 1;
}

void relay_withdraw(struct relay *relay, int far)
{
    static uint8_t unread[OFFER_MAX];
    struct shared_relay *shared = relay->shared;
    ssize_t size = far < 0 ? 0 : recv(far, unread, shared->offered, MSG_DONTWAIT);

    if (far < 0 &&
        (has_unread(relay) || (poll_now(relay->near, 0) & POLLERR) || relay->left_unread))
        return;
    if (size > 0)
        relay->paused_until = deadline_after_ms(PAUSE_MS);
    shared->taken += shared->offered - (size > 0 ? (uint32_t)size : 0);
    shared->offered = 0;
}

static bool may_offer(struct relay *relay)
{
    pthread_mutex_lock(&relay->lock);
    if (relay->paused_until <= clock_now())
        relay->paused_until = 0;
    if (relay->shared->offered > 0)
        relay_withdraw(relay, -1);

    bool ready = relay->paused_until == 0 && relay->shared->offered == 0;
    pthread_mutex_unlock(&relay->lock);
    return ready;
}

/* Returns as recv does. */
static ssize_t offer(struct relay *relay)
{
    static uint8_t payload[OFFER_MAX];
    struct span into = {&(struct iovec){payload, sizeof payload}, 1, 0};
    ssize_t size = relays_recall(relay->sock, relay->connection);

    if (size == 0)
        size = peek_payload(relay->sock, relay->connection, &into, sizeof payload, 1);
    if (size == 0)
        return -relay->sock->shared->status.error;

    pthread_mutex_lock(&relay->lock);
    if (size > 0) {
        ssize_t sent = send(relay->near, payload, (size_t)size, MSG_DONTWAIT | MSG_NOSIGNAL);

        relay->shared->offered = sent > 0 ? (uint32_t)sent : 0;
    } else if (size == -EBUSY || size == -ENOBUFS || size == -ENOMEM) {
        relay->paused_until = deadline_after_ms(PAUSE_MS);
        size = -EAGAIN;
    }
    pthread_mutex_unlock(&relay->lock);
    return size;
}

void relay_input(struct relay *relay)
{
    const struct shared_socket *shared = relay->sock->shared;

    /* Taking an offer back would take the unread status in its place. */
    relay->status_read = relay->status_read || !has_unread(relay);
    if (!relay->status_read || relay->input_ended || !may_offer(relay))
        return;
    receiver_lock(relay->sock, relay->connection);
    ssize_t result = offer(relay);
    bool faulty = shared->receiver.deframer.fault && result <= 0;
    sock_unlock(relay->sock, LOCK_RECEIVER);

    if (faulty || (result < 0 && result != -EAGAIN)) {
        /* The kernel says it only once, and others may hold the connection. */
        sock_set_error(relay->sock, faulty ? ECONNRESET : (int)-result);
        relay->over = true;
    } else if (result == 0) {
        relay->input_ended = true;
        shutdown(relay->near, SHUT_WR);
    }
}
