/* Socket calls at awkward moments: in signal handlers, across fork, and in cancelled threads. */
#include "loopback.h"

#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/time.h>
#include <sys/wait.h>

enum {
    TICKS = 300,
    ROUNDS = 30,
};

static struct connection shared;
static struct sockaddr_in address;
static int listener;
static atomic_long ticks, sent[2], received[2];
static atomic_bool done;

static void start_timer(void (*handler)(int), int microseconds)
{
    struct sigaction action = {.sa_handler = handler, .sa_flags = SA_RESTART};
    struct timeval period = {.tv_usec = microseconds};

    CHECK(sigaction(SIGALRM, &action, NULL) == 0);
    CHECK(setitimer(ITIMER_REAL, &(struct itimerval){period, period}, NULL) == 0);
}

static void stop_timer(void)
{
    start_timer(SIG_IGN, 0);
}

/* The new thread leaves all signals to the main one. */
static pthread_t start_thread(void *(*function)(void *))
{
    pthread_t thread;
    sigset_t all;
    sigset_t before;

    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    CHECK(pthread_create(&thread, NULL, function, NULL) == 0);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return thread;
}

/* The payload is all 'a' or 'b', so any other octet is framing that has leaked. */
static void send_letters(int letter, size_t size)
{
    char data[100000];

    memset(data, 'a' + letter, size);
    ssize_t count = write(shared.client, data, size);
    CHECK(count > 0);
    sent[letter] += count;
}

static ssize_t receive_letters(int flags)
{
    char data[3000];
    ssize_t count = recv(shared.server, data, sizeof data, flags);

    CHECK(count >= 0 || (errno == EAGAIN && flags == MSG_DONTWAIT));
    for (ssize_t i = 0; i < count; i++) {
        CHECK(data[i] == 'a' || data[i] == 'b');
        received[data[i] - 'a']++;
    }
    return count;
}

static void *receive_to_end(void *unused)
{
    while (receive_letters(0) > 0)
        continue;
    return unused;
}

static void *send_until_done(void *unused)
{
    for (size_t size = 1; !done; size = size * 7 % 99991)
        send_letters(0, size);
    return unused;
}

static void check_totals(void)
{
    CHECK(received[0] == sent[0] && received[1] == sent[1]);
}

static void send_on_tick(int number)
{
    int saved = errno;

    (void)number;
    send_letters(1, 3);
    done = ++ticks >= TICKS;
    errno = saved;
}

static void handler_writes(void)
{
    pthread_t reader = start_thread(receive_to_end);

    start_timer(send_on_tick, 1000);
    send_until_done(NULL);
    stop_timer();
    close(shared.client);
    pthread_join(reader, NULL);
    check_totals();
}

static void receive_on_tick(int number)
{
    int saved = errno;

    (void)number;
    receive_letters(MSG_DONTWAIT);
    done = ++ticks >= TICKS;
    errno = saved;
}

static void *send_and_close(void *unused)
{
    send_until_done(NULL);
    close(shared.client);
    return unused;
}

static void handler_reads(void)
{
    pthread_t writer = start_thread(send_and_close);

    start_timer(receive_on_tick, 1000);
    receive_to_end(NULL);
    stop_timer();
    pthread_join(writer, NULL);
    check_totals();
}

static void send_one_on_tick(int number)
{
    (void)number;
    CHECK(write(shared.client, "a", 1) == 1);
}

/* With one thread, the read sleeps in the kernel, and only the handler can end its wait. */
static void handler_wakes(void)
{
    char octet;

    start_timer(send_one_on_tick, 200);
    for (int i = 0; i < 10 * TICKS; i++)
        CHECK(read(shared.server, &octet, 1) == 1 && octet == 'a');
    stop_timer();
}

static void exchange(struct connection connection)
{
    char octet = 0;

    CHECK(write(connection.client, "a", 1) == 1);
    CHECK(read(connection.server, &octet, 1) == 1 && octet == 'a');
}

static void exchange_on_a_new_connection(void)
{
    struct connection connection = connect_to_self();

    exchange(connection);
    close(connection.client);
    close(connection.server);
}

static void duplicate_on_tick(int number)
{
    int saved = errno;

    (void)number;
    CHECK(close(dup(shared.client)) == 0);
    ticks++;
    errno = saved;
}

static void handler_closes(void)
{
    start_timer(duplicate_on_tick, 1000);
    while (ticks < TICKS)
        exchange_on_a_new_connection();
    stop_timer();
    exchange(shared);
}

static sigjmp_buf escape;

static void jump_on_tick(int number)
{
    siglongjmp(escape, number);
}

/* The old way to time a call out. */
static void handler_jumps(void)
{
    for (volatile int round = 0; round < ROUNDS; round++) {
        if (sigsetjmp(escape, 1) == 0) {
            start_timer(jump_on_tick, 2000);
            receive_letters(0);
        }
        stop_timer();
        exchange(shared);
    }
}

static void *connect_until_done(void *unused)
{
    while (!done)
        exchange_on_a_new_connection();
    return unused;
}

static void fork_amid_threads(void)
{
    pthread_t reader = start_thread(receive_to_end);
    pthread_t writer = start_thread(send_until_done);
    pthread_t connector = start_thread(connect_until_done);

    for (int round = 0; round < ROUNDS; round++) {
        int status;
        pid_t child = fork();

        if (child == 0) {
            send_letters(1, 1);
            exchange_on_a_new_connection();
            _exit(EXIT_SUCCESS);
        }
        CHECK(waitpid(child, &status, 0) == child && status == 0);
        sent[1]++;
    }
    done = true;
    pthread_join(connector, NULL);
    pthread_join(writer, NULL);
    close(shared.client);
    pthread_join(reader, NULL);
    check_totals();
}

static void *accept_one(void *unused)
{
    CHECK(accept(listener, NULL, NULL) >= 0);
    return unused;
}

static void *poll_both(void *unused)
{
    poll((struct pollfd[]){{listener, POLLIN, 0}, {shared.server, POLLIN, 0}}, 2, -1);
    return unused;
}

static void cancel(void *(*function)(void *), int after_microseconds)
{
    pthread_t thread = start_thread(function);
    void *result;

    usleep(after_microseconds);
    CHECK(pthread_cancel(thread) == 0);
    CHECK(pthread_join(thread, &result) == 0 && result == PTHREAD_CANCELED);
}

static void cancel_threads(void)
{
    listener = listen_on_loopback(&address);
    for (int round = 0; round < ROUNDS; round++) {
        cancel(receive_to_end, round * 50);
        cancel(accept_one, round * 50);
        cancel(poll_both, round * 50);
        exchange(shared);
        exchange((struct connection){connect_to(&address), accept(listener, NULL, NULL)});
    }

    /* How much a cancelled write sent is unknown, but what follows it must arrive intact. */
    pthread_t reader = start_thread(receive_to_end);
    for (int round = 0; round < ROUNDS; round++) {
        cancel(send_until_done, round * 50);
        send_letters(1, 10);
    }
    close(shared.client);
    pthread_join(reader, NULL);
    CHECK(received[0] >= sent[0] && received[1] == sent[1]);
}

static int reuse_numbers(void *unused)
{
    int ends[2];

    (void)unused;
    CHECK(close(shared.client) == 0 && close(shared.server) == 0);
    CHECK(socket(AF_INET, SOCK_STREAM, 0) >= 0 && epoll_create1(0) >= 0);
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    return 0;
}

/* The child shares our memory, and its new descriptors get the numbers of our connection. */
static void reuse_numbers_after_vfork(void)
{
    static _Alignas(16) char stack[1 << 16];
    char text[16];
    int status;

    CHECK(write(shared.client, "one", 3) == 3);

    pid_t child = clone(reuse_numbers, stack + sizeof stack, CLONE_VM | CLONE_VFORK | SIGCHLD, 0);
    CHECK(waitpid(child, &status, 0) == child && status == 0);
    CHECK(write(shared.client, "two", 3) == 3);
    CHECK(recv(shared.server, text, 6, MSG_WAITALL) == 6 && memcmp(text, "onetwo", 6) == 0);
}

/* Other libraries may make calls before the library's constructor has run, as this does. */
static void call_early(void)
{
    CHECK(write(STDOUT_FILENO, "", 0) == 0 && close(dup(STDOUT_FILENO)) == 0);
}

__attribute__((section(".preinit_array"), used)) static void (*const early)(void) = call_early;

int main(int argc, char **argv)
{
    static const struct {
        const char *name;
        void (*run)(void);
    } cases[] = {
        {"handler-writes", handler_writes}, {"handler-reads", handler_reads},
        {"handler-closes", handler_closes}, {"handler-jumps", handler_jumps},
        {"fork", fork_amid_threads},        {"cancel", cancel_threads},
        {"handler-wakes", handler_wakes},   {"vfork", reuse_numbers_after_vfork},
    };

    for (size_t i = 0; argc == 2 && i < sizeof cases / sizeof *cases; i++) {
        if (strcmp(argv[1], cases[i].name) == 0) {
            shared = connect_to_self();
            cases[i].run();
            return EXIT_SUCCESS;
        }
    }
    (void)fputs("usage: reentrancy CASE\n", stderr);
    return EXIT_FAILURE;
}
