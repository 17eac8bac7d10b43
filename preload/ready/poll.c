/*
 * The kernel is asked about a copy of the program's array. There, a connecting socket is replaced
 * by its companion, as an unconnected one polls as POLLOUT|POLLHUP, and each listener's queue is
 * added. Its answers are then checked, and if none is left, we ask again.
 */
#include "preload/ready/poll.h"

#include "preload/base/memory.h"
#include "preload/base/signals.h"
#include "preload/base/sys.h"
#include "preload/open/accept_queue.h"
#include "preload/open/handshake.h"
#include "preload/open/listener.h"
#include "preload/state/descriptor.h"
#include "preload/state/sleep.h"
#include "preload/state/timer.h"
#include "preload/state/tracking.h"
#include "preload/stream/peek.h"
#include "preload/stream/receive.h"
#include "preload/stream/urgent.h"

#include <inspace.h>

enum {
    READABLE = POLLIN | POLLRDNORM,
    WRITABLE = POLLOUT | POLLWRNORM,
    ALWAYS_REPORTED = POLLERR | POLLHUP | POLLNVAL,
    SMALL_COUNT = 32,
    OPTION_RECHECK_MS = 50, /* nothing wakes us when another thread's read queues an option */
    POLL_COUNT_MAX = 1 << 30,
};

/* How one entry was put to the kernel. */
struct question {
    uint64_t octet; /* from urgent_next_octet, or 0 */
    uint32_t queue; /* the index of a listener's queue, or 0 */
    uint8_t phase;  /* PHASE_FREE if the kernel's answer stands */
};

struct polling {
    struct pollfd *program;
    nfds_t count;
    struct pollfd *asked;
    nfds_t asked_count;
    nfds_t last_spare;
    struct question *questions;
    int64_t until;
};

bool poll_needs_us(const struct pollfd *entries, nfds_t count)
{
    if (count > POLL_COUNT_MAX || (count > 0 && !entries))
        return false;
    for (nfds_t i = 0; i < count; i++)
        if (table_intercepts(entries[i].fd))
            return true;
    return timers_due() != NEVER;
}

static bool wants_option(const struct sock *sock, const struct pollfd *entry)
{
    return (entry->events & INSPACE_POLL_OPTION) && sock->shared->choices.wants_options;
}

static void ask_about_payload(struct polling *polling, const struct sock *sock, nfds_t i)
{
    polling->questions[i].octet = urgent_next_octet(sock);
    if (polling->questions[i].octet)
        polling->asked[i].events |= URGENT_POLL_EVENTS;
}

static void ask_about_option(struct polling *polling, struct sock *sock, nfds_t i)
{
    enum option_outlook outlook = stream_option_outlook(sock, polling->program[i].fd);

    if (outlook == OPTION_MAY_ARRIVE)
        polling->asked[i].events |= POLLIN;
    polling->until = earlier(polling->until,
                             outlook == OPTION_QUEUED ? 0 : deadline_after_ms(OPTION_RECHECK_MS));
}

/* The kernel takes no more entries than RLIMIT_NOFILE, so those that are unused go first. */
static nfds_t spare_entry(struct polling *polling)
{
    while (++polling->last_spare < polling->count)
        if (polling->program[polling->last_spare].fd < 0)
            return polling->last_spare;
    return polling->asked_count++;
}

static void ask(struct polling *polling, struct sock *sock, nfds_t i)
{
    const struct pollfd *entry = &polling->program[i];

    if (sock_phase(sock) == PHASE_DEFERRED && !(entry->events & WRITABLE))
        handshake_release(sock, NULL, 0);

    enum phase phase = sock_catch_up(sock);
    polling->questions[i].phase = (uint8_t)phase;
    if (phase_is_pending(phase))
        polling->asked[i] = handshake_companion(sock);
    if (phase == PHASE_DEFERRED)
        polling->until = 0;
    if (phase == PHASE_UPGRADED && (entry->events & READABLE))
        ask_about_payload(polling, sock, i);
    if (phase == PHASE_UPGRADED && wants_option(sock, entry))
        ask_about_option(polling, sock, i);
    if (phase == PHASE_LISTENING && (entry->events & READABLE)) {
        listener_attend(sock);
        polling->questions[i].queue = (uint32_t)spare_entry(polling);
        polling->asked[polling->questions[i].queue] =
            (struct pollfd){.fd = private_fd(&sock->companion), .events = POLLIN};
    }
}

static int answer_for_stream(struct sock *sock, const struct pollfd *entry, int events)
{
    if ((events & READABLE) && !(events & (ALWAYS_REPORTED | POLLRDHUP)) &&
        (entry->events & READABLE) && !peek_readable(sock, entry->fd))
        events &= ~READABLE;
    if (wants_option(sock, entry) && stream_option_outlook(sock, entry->fd) == OPTION_QUEUED)
        events |= INSPACE_POLL_OPTION;
    return events;
}

static int answer(struct polling *polling, struct sock *sock, nfds_t i)
{
    const struct pollfd *entry = &polling->program[i];
    struct question question = polling->questions[i];
    int events = polling->asked[i].revents;
    int queue_events = question.queue ? polling->asked[question.queue].revents : 0;

    if (phase_is_pending(question.phase)) {
        enum phase phase = events ? handshake_refresh(sock, entry->fd) : sock_phase(sock);

        if (phase_is_pending(phase))
            return phase == PHASE_DEFERRED ? WRITABLE : 0;
        events = poll_now(entry->fd, entry->events);
    }
    if (question.octet)
        urgent_note_poll(sock, question.octet, events);
    if (sock_phase(sock) == PHASE_UPGRADED)
        events = answer_for_stream(sock, entry, events);
    if (queue_events && accept_queue_is_ready(sock, entry->fd, queue_events))
        events |= READABLE;
    return events && sock->shared->status.error ? events | POLLERR : events;
}

static void ask_all(struct polling *polling)
{
    polling->asked_count = polling->count;
    polling->last_spare = 0;
    for (nfds_t i = 0; i < polling->count; i++)
        polling->asked[i] = polling->program[i];
    for (nfds_t i = 0; i < polling->count; i++) {
        int fd = polling->program[i].fd;
        struct sock *sock = sock_hold_if_intercepted(fd);

        polling->questions[i] = (struct question){0};
        if (sock) {
            ask(polling, sock, i);
            sock_release(sock);
        }
    }
}

static bool needs_answer(const struct polling *polling, nfds_t i)
{
    struct question question = polling->questions[i];

    return question.phase != PHASE_FREE &&
           (polling->asked[i].revents || question.queue || phase_is_pending(question.phase) ||
            (polling->program[i].events & INSPACE_POLL_OPTION));
}

static int answer_all(struct polling *polling)
{
    int ready = 0;

    for (nfds_t i = 0; i < polling->count; i++) {
        struct pollfd *entry = &polling->program[i];
        int events = entry->fd < 0 ? 0 : polling->asked[i].revents;

        if (needs_answer(polling, i)) {
            struct sock *sock = sock_hold(entry->fd);

            events = sock ? answer(polling, sock, i) : poll_now(entry->fd, entry->events);
            if (sock)
                sock_release(sock);
        }
        entry->revents = (short)(events & (entry->events | ALWAYS_REPORTED));
        ready += entry->revents != 0;
    }
    return ready;
}

static int poll_until_ready(struct polling *polling, int64_t deadline, const sigset_t *mask)
{
    unsigned signals = signals_handled();

    for (;;) {
        polling->until = deadline;
        ask_all(polling);

        /* One that came between two of our waits has interrupted the program's one. */
        int result = signals != signals_handled() && polling->until != 0
                         ? -EINTR
                         : wait_for(polling->asked, polling->asked_count, polling->until, mask);
        for (nfds_t i = 0; result == -EINTR && i < polling->count; i++)
            polling->program[i].revents = 0;
        if (result < 0)
            return result;
        result = answer_all(polling);
        if (result > 0 || (deadline != NEVER && deadline <= clock_now()))
            return result;
    }
}

int poll_ours(struct pollfd *entries, nfds_t count, int64_t deadline, const sigset_t *mask)
{
    struct pollfd asked[2 * SMALL_COUNT];
    struct question questions[SMALL_COUNT];
    struct polling polling = {
        .program = entries, .count = count, .asked = asked, .questions = questions};
    struct pollfd *large = NULL;

    if (count > SMALL_COUNT) {
        large = scratch_take(count * (2 * sizeof *asked + sizeof *questions));
        if (!large)
            return -ENOMEM;
        polling.asked = large;
        polling.questions = (struct question *)(large + 2 * count);
    }

    int result = poll_until_ready(&polling, deadline, mask);
    scratch_give(large);
    return result;
}
