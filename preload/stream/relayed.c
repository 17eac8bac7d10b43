#include "preload/stream/relayed.h"

#include "preload/base/inlining.h"
#include "preload/base/signals.h"
#include "preload/base/sys.h"
#include "preload/stream/fault.h"
#include "preload/stream/read.h"
#include "preload/stream/receiver.h"

#include <limits.h>
#include <linux/futex.h>

SHARED_OWNER(relays);

enum {
    PULSE_MS = 20, /* between checks that the relay is alive */
};

static uint32_t bit_of(const struct sock *sock, const struct shared_relay *relay)
{
    return 1U << (relay - sock->arena->memory->relays);
}

static void wake(_Atomic uint32_t *word)
{
    kernel(futex, word, FUTEX_WAKE, INT_MAX);
}

static bool try_to_hold(struct shared_relay *relay)
{
    int result = pthread_mutex_trylock(&relay->held);

    if (result == EOWNERDEAD)
        pthread_mutex_consistent(&relay->held);
    return result == 0 || result == EOWNERDEAD;
}

static bool has_relay(const struct sock *sock, struct shared_relay *relay)
{
    signals_hold();
    bool vacant = try_to_hold(relay);
    if (vacant)
        pthread_mutex_unlock(&relay->held);
    signals_release();
    return !vacant && relay->cookie == sock->shared->ends.cookie;
}

/* False if the relaying is over. A relay that was killed took our place in the stream with it. */
static bool ask(struct sock *sock, int fd, struct shared_relay *relay)
{
    uint32_t bit = bit_of(sock, relay);
    uint32_t question = ++relay->asked;

    wake(&relay->asked);
    while ((sock->shared->relays & bit) && has_relay(sock, relay)) {
        uint32_t answered = relay->answered;

        if ((int32_t)(answered - question) >= 0)
            return true;
        kernel(futex, &relay->answered, FUTEX_WAIT, answered,
               &(struct timespec){.tv_nsec = PULSE_MS * MILLISECOND});
    }
    if (atomic_fetch_and(writable_relays(sock), ~bit) & bit) {
        receiver_lose_place(sock);
        stream_reset(sock, fd, FRAMING_STATE_LOST);
    }
    return false;
}

static int recall(struct sock *sock, int fd, struct shared_relay *relay)
{
    if (relay->offered > 0 || !has_relay(sock, relay)) {
        relay->recalled = true;
        if (!ask(sock, fd, relay))
            return 0;
    }
    if (relay->offered > 0)
        return -EBUSY;
    stream_discard(sock, fd, atomic_exchange(&relay->taken, 0));
    return 0;
}

static int flush(struct sock *sock, int fd, struct shared_relay *relay)
{
    if (!ask(sock, fd, relay))
        return 0;
    for (uint32_t written = relay->written; (int32_t)(relay->sent - written) < 0;) {
        if (!poll_now(fd, POLLOUT))
            return -EAGAIN;
        if (!ask(sock, fd, relay))
            break;
    }
    return 0;
}

static int for_each_relay(struct sock *sock, int fd,
                          int (*action)(struct sock *sock, int fd, struct shared_relay *relay))
{
    int result = 0;

    for (uint32_t left = sock->shared->relays; left && result == 0; left &= left - 1)
        result = action(sock, fd, &sock->arena->memory->relays[__builtin_ctz(left)]);
    return result;
}

RARE int relays_recall(struct sock *sock, int fd)
{
    return for_each_relay(sock, fd, recall);
}

RARE int relays_flush(struct sock *sock, int fd)
{
    return for_each_relay(sock, fd, flush);
}

void relays_drain(struct sock *sock, int fd)
{
    while (relays_flush(sock, fd) == -EAGAIN)
        poll_until(fd, POLLOUT, NEVER);
}

struct shared_relay *relayed_begin(struct sock *sock)
{
    struct shared_relay *relays = sock->arena->memory->relays;

    for (struct shared_relay *relay = relays; relay < relays + SHARED_RELAYS; relay++) {
        if ((sock->shared->relays & bit_of(sock, relay)) || !try_to_hold(relay))
            continue;
        relay->cookie = sock->shared->ends.cookie;
        relay->offered = relay->taken = relay->written = relay->sent = 0;
        *writable_relays(sock) |= bit_of(sock, relay);
        return relay;
    }
    return NULL;
}

uint32_t relayed_await_question(struct shared_relay *relay)
{
    uint32_t asked;

    while ((asked = relay->asked) == relay->answered)
        kernel(futex, &relay->asked, FUTEX_WAIT, asked, NULL);
    return asked;
}

void relayed_answer(struct shared_relay *relay, uint32_t question)
{
    relay->answered = question;
    wake(&relay->answered);
}

/* The mutex is left for our exit to release, so that no thread of ours answers for a new relay. */
void relayed_end(struct sock *sock, struct shared_relay *relay)
{
    *writable_relays(sock) &= ~bit_of(sock, relay);
    relayed_answer(relay, relay->asked);
}
