/*
 * While we hold a copy of the program's end we can take offers back, but cannot see it close. So
 * a program that came by exec holds a record lock on it, which the kernel drops at its first close
 * or its exit, and then we let go. One that came by SCM_RIGHTS cannot, and gets a time limit.
 */
#include "preload/relay/relay.h"

#include "preload/base/sys.h"
#include "preload/stream/lock.h"
#include "preload/stream/receiver.h"
#include "preload/stream/relayed.h"
#include "preload/stream/stream.h"

#include <fcntl.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <unistd.h>

enum {
    SEND_BUFFER_SIZE = 200 * 1024, /* which the kernel doubles */
    EXIT_MS = 250,
};

static void *answer_questions(void *context)
{
    struct relay *relay = context;
    struct shared_relay *shared = relay->shared;

    for (;;) {
        uint32_t question = relayed_await_question(shared);

        pthread_mutex_lock(&relay->lock);
        if (atomic_exchange(&shared->recalled, false))
            relay_withdraw(relay, relay->far);

        int queued = socket_query(relay->near, FIONREAD);
        shared->written = shared->sent + (queued > 0 ? (uint32_t)queued - 1 : 0); /* see output.c */
        pthread_mutex_unlock(&relay->lock);
        relayed_answer(shared, question);
    }
    return NULL;
}

static void *let_go_of_far_end(void *context)
{
    struct relay *relay = context;

    poll(NULL, 0, relay->grace_ms);
    fcntl(relay->far, F_SETLKW, &(struct flock){.l_type = F_WRLCK});
    /* An exit closes descriptors one by one, and an offer made in between would be lost. */
    if (relay->program)
        poll(&(struct pollfd){.fd = relay->program_exit, .events = POLLIN}, 1, EXIT_MS);
    pthread_mutex_lock(&relay->lock);
    relay_withdraw(relay, relay->far);
    close(relay->far);
    relay->far = -1;
    pthread_mutex_unlock(&relay->lock);
    return NULL;
}

static bool watch(int epoll, int fd)
{
    struct epoll_event event = {.events = EPOLLIN | EPOLLOUT | EPOLLRDHUP | EPOLLET};

    return epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event) == 0;
}

/* Returns 0 or an errno. */
static int begin(struct relay *relay, int epoll)
{
    int nonblocking = relay->sock->shared->flags.nonblocking;
    pthread_t thread;

    relay->program_exit = relay->program ? (int)kernel(pidfd_open, relay->program, 0) : -1;
    /* The octet that stays unread (output.c) keeps its whole buffer charged, 64 KiB after a
     * sendfile, and the program is woken only when a quarter or less is in use. */
    socket_set(relay->far, SOL_SOCKET, SO_SNDBUF, SEND_BUFFER_SIZE);
    if (!watch(epoll, relay->connection) || !watch(epoll, relay->near) ||
        ioctl(relay->far, FIONBIO, &nonblocking) < 0 || send(relay->far, "", 1, MSG_NOSIGNAL) < 0)
        return errno;
    /* The lock keeps its state from moving just now (state/move.h). */
    receiver_lock(relay->sock, relay->connection);
    relay->shared = relay->sock->shared->moved ? NULL : relayed_begin(relay->sock);
    sock_unlock(relay->sock, LOCK_RECEIVER);
    if (!relay->shared)
        return ETOOMANYREFS;

    int error = pthread_create(&thread, NULL, answer_questions, relay);
    return error ? error : pthread_create(&thread, NULL, let_go_of_far_end, relay);
}

static int timeout_ms(struct relay *relay)
{
    pthread_mutex_lock(&relay->lock);
    int64_t left = relay->paused_until - clock_now();
    bool paused = relay->paused_until != 0 && !relay->input_ended;
    pthread_mutex_unlock(&relay->lock);

    return !paused ? -1 : left > 0 ? (int)(left / MILLISECOND) + 1 : 0;
}

static void end(struct relay *relay)
{
    receiver_lock(relay->sock, relay->connection);
    relays_recall(relay->sock, relay->connection);
    /* Nobody knows how far the program read, so nobody else may read on. */
    if (relay->shared->offered > 0)
        receiver_lose_place(relay->sock);
    relayed_end(relay->sock, relay->shared);
    sock_unlock(relay->sock, LOCK_RECEIVER);
    stream_closing(relay->sock, relay->connection);
}

void relay_run(struct relay *relay)
{
    int epoll = epoll_create1(0);
    uint8_t error = (uint8_t)begin(relay, epoll);
    struct epoll_event events[2];

    relay->over = send(relay->near, &error, 1, MSG_NOSIGNAL) < 0 || error;
    while (!relay->over) {
        relay_output(relay);
        if (!relay->over)
            relay_input(relay);
        if (!relay->over)
            epoll_wait(epoll, events, 2, timeout_ms(relay));
    }
    if (relay->shared)
        end(relay);
}
