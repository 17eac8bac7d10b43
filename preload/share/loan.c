#include "preload/share/loan.h"

#include "preload/base/process.h"
#include "preload/base/signals.h"
#include "preload/base/sys.h"
#include "preload/stream/receive.h"
#include "preload/stream/stream.h"

#include <limits.h>
#include <linux/futex.h>

enum {
    PULSE_MS = 20, /* between checks that the relay is alive */
};

static uint32_t bit_of(const struct sock *sock, const struct shared_loan *loan)
{
    return 1U << (loan - sock->arena->memory->loans);
}

static void wake(_Atomic uint32_t *word)
{
    kernel(futex, word, FUTEX_WAKE, INT_MAX);
}

static bool try_to_hold(struct shared_loan *loan)
{
    int result = pthread_mutex_trylock(&loan->held);

    if (result == EOWNERDEAD)
        pthread_mutex_consistent(&loan->held);
    return result == 0 || result == EOWNERDEAD;
}

static bool has_relay(const struct sock *sock, struct shared_loan *loan)
{
    signals_hold();
    bool vacant = try_to_hold(loan);
    if (vacant)
        pthread_mutex_unlock(&loan->held);
    signals_release();
    return !vacant && loan->cookie == sock->shared->cookie;
}

/* False if the loan is over. A relay that was killed took our place in the stream with it. */
static bool ask(struct sock *sock, int fd, struct shared_loan *loan)
{
    uint32_t bit = bit_of(sock, loan);
    uint32_t question = ++loan->asked;

    wake(&loan->asked);
    while ((sock->shared->loans & bit) && has_relay(sock, loan)) {
        uint32_t answered = loan->answered;

        if ((int32_t)(answered - question) >= 0)
            return true;
        kernel(futex, &loan->answered, FUTEX_WAIT, answered,
               &(struct timespec){.tv_nsec = PULSE_MS * MILLISECOND});
    }
    if (atomic_fetch_and(&sock->shared->loans, ~bit) & bit) {
        sock->shared->receiver.deframer.fault = FRAMING_STATE_LOST;
        stream_reset(sock, fd, FRAMING_STATE_LOST);
    }
    return false;
}

static int recall(struct sock *sock, int fd, struct shared_loan *loan)
{
    if (loan->offered > 0 || !has_relay(sock, loan)) {
        loan->recalled = true;
        if (!ask(sock, fd, loan))
            return 0;
    }
    if (loan->offered > 0)
        return -EBUSY;
    stream_discard(sock, fd, atomic_exchange(&loan->taken, 0));
    return 0;
}

static int flush(struct sock *sock, int fd, struct shared_loan *loan)
{
    if (!ask(sock, fd, loan))
        return 0;
    for (uint32_t written = loan->written; (int32_t)(loan->sent - written) < 0;) {
        if (!poll_now(fd, POLLOUT))
            return -EAGAIN;
        if (!ask(sock, fd, loan))
            break;
    }
    return 0;
}

static int for_each_loan(struct sock *sock, int fd,
                         int (*action)(struct sock *sock, int fd, struct shared_loan *loan))
{
    int result = 0;

    for (uint32_t left = sock->shared->loans; left && result == 0; left &= left - 1)
        result = action(sock, fd, &sock->arena->memory->loans[__builtin_ctz(left)]);
    return result;
}

int loans_recall(struct sock *sock, int fd)
{
    return for_each_loan(sock, fd, recall);
}

int loans_flush(struct sock *sock, int fd)
{
    return for_each_loan(sock, fd, flush);
}

void loans_drain(struct sock *sock, int fd)
{
    while (loans_flush(sock, fd) == -EAGAIN)
        poll_until(fd, POLLOUT, NEVER);
}

struct shared_loan *loan_begin(struct sock *sock)
{
    struct shared_loan *loans = sock->arena->memory->loans;

    for (struct shared_loan *loan = loans; loan < loans + SHARED_LOANS; loan++) {
        if ((sock->shared->loans & bit_of(sock, loan)) || !try_to_hold(loan))
            continue;
        loan->cookie = sock->shared->cookie;
        loan->offered = loan->taken = loan->written = loan->sent = 0;
        sock->shared->loans |= bit_of(sock, loan);
        return loan;
    }
    return NULL;
}

uint32_t loan_await_question(struct shared_loan *loan)
{
    uint32_t asked;

    while ((asked = loan->asked) == loan->answered)
        kernel(futex, &loan->asked, FUTEX_WAIT, asked, NULL);
    return asked;
}

void loan_answer(struct shared_loan *loan, uint32_t question)
{
    loan->answered = question;
    wake(&loan->answered);
}

/* The mutex is left for our exit to release, so that no thread of ours answers for a new relay. */
void loan_end(struct sock *sock, struct shared_loan *loan)
{
    sock->shared->loans &= ~bit_of(sock, loan);
    loan_answer(loan, loan->asked);
}
