/*
 * Small loads for scripts/bench. It links nothing of the project, and speaks IPv4.
 * Each verb but `serve` prints its figures as one JSON object on a line.
 */
#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/tcp.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

enum {
    MESSAGE_SIZE = 100,
    BUFFER_SIZE = 32768,
    EVENT_BATCH = 64,
    NUMBER_MAX = 100 * 1000 * 1000,
};

static char buffer[BUFFER_SIZE];

static long must(long result, const char *what)
{
    if (result < 0)
        err(EXIT_FAILURE, "%s", what);
    return result;
}

#define MUST(call) must(call, #call)

static int number(const char *text, int most)
{
    char *end;
    long value = strtol(text, &end, 10);

    if (*end || value < 1 || value > most)
        errx(EXIT_FAILURE, "'%s' is not a number from 1 to %d", text, most);
    return (int)value;
}

static struct sockaddr_in endpoint(const char *address, const char *port)
{
    struct sockaddr_in out = {.sin_family = AF_INET, .sin_port = htons(number(port, UINT16_MAX))};

    if (inet_pton(AF_INET, address, &out.sin_addr) != 1)
        errx(EXIT_FAILURE, "'%s' is not an IPv4 address", address);
    return out;
}

static double seconds(clockid_t clock)
{
    struct timespec now;

    clock_gettime(clock, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static int listen_on(struct sockaddr_in address, int flags)
{
    int fd = (int)MUST(socket(AF_INET, SOCK_STREAM | flags, 0));

    MUST(setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int)));
    MUST(bind(fd, (struct sockaddr *)&address, sizeof address));
    MUST(listen(fd, SOMAXCONN));
    return fd;
}

static int connect_to(struct sockaddr_in address)
{
    int fd = (int)MUST(socket(AF_INET, SOCK_STREAM, 0));

    MUST(connect(fd, (struct sockaddr *)&address, sizeof address));
    return fd;
}

static void transfer(int to, int from, size_t size)
{
    if ((size_t)MUST(write(to, buffer, size)) != size)
        errx(EXIT_FAILURE, "a write was short");
    while (size > 0) {
        size_t got = (size_t)MUST(read(from, buffer, size));

        if (got == 0)
            errx(EXIT_FAILURE, "the stream ended early");
        size -= got;
    }
}

static void watch(int epoll, int fd)
{
    MUST(epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &(struct epoll_event){EPOLLIN, {.fd = fd}}));
}

static void admit(int epoll, int listener)
{
    int fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK);

    if (fd >= 0 || errno != EAGAIN)
        watch(epoll, (int)must(fd, "accept4"));
}

static void echo(int fd)
{
    ssize_t size = read(fd, buffer, sizeof buffer);

    if (size < 0 && errno == EAGAIN)
        return;
    if (size <= 0 || write(fd, buffer, (size_t)size) != size)
        close(fd);
}

static void serve(char **arguments)
{
    int listener = listen_on(endpoint("0.0.0.0", arguments[0]), SOCK_NONBLOCK);
    int epoll = (int)MUST(epoll_create1(0));
    struct epoll_event events[EVENT_BATCH];

    watch(epoll, listener);
    for (;;) {
        int count = epoll_wait(epoll, events, EVENT_BATCH, -1);

        for (int i = 0; i < count; i++) {
            if (events[i].data.fd == listener)
                admit(epoll, listener);
            else
                echo(events[i].data.fd);
        }
    }
}

/* Connections one after another, each with one exchange, to addresses `stride` apart. */
static void visit_each(struct sockaddr_in server, int count, uint32_t stride)
{
    double connecting = 0;
    double until_reply = 0;

    for (int i = 0; i < count; i++) {
        double start = seconds(CLOCK_MONOTONIC);
        int fd = connect_to(server);

        connecting += seconds(CLOCK_MONOTONIC) - start;
        transfer(fd, fd, MESSAGE_SIZE);
        until_reply += seconds(CLOCK_MONOTONIC) - start;
        close(fd);
        server.sin_addr.s_addr = htonl(ntohl(server.sin_addr.s_addr) + stride);
    }
    printf("{\"connect_seconds\":%.9f,\"reply_seconds\":%.9f,\"processor_seconds\":%.9f}\n",
           connecting, until_reply, seconds(CLOCK_PROCESS_CPUTIME_ID));
}

static void visit(char **arguments)
{
    visit_each(endpoint(arguments[0], arguments[1]), number(arguments[2], NUMBER_MAX), 0);
}

static void tour(char **arguments)
{
    visit_each(endpoint(arguments[0], arguments[1]), number(arguments[2], NUMBER_MAX), 1);
}

static void exchange(char **arguments)
{
    int fd = connect_to(endpoint(arguments[0], arguments[1]));
    int count = number(arguments[2], NUMBER_MAX);
    double start = seconds(CLOCK_MONOTONIC);

    for (int i = 0; i < count; i++)
        transfer(fd, fd, MESSAGE_SIZE);
    printf("{\"seconds\":%.9f}\n", seconds(CLOCK_MONOTONIC) - start);
}

static void hold(char **arguments)
{
    struct sockaddr_in server = endpoint(arguments[0], arguments[1]);
    char line[32];

    while (fgets(line, sizeof line, stdin)) {
        line[strcspn(line, "\n")] = '\0';

        int count = number(line, NUMBER_MAX);
        double start = seconds(CLOCK_MONOTONIC);

        for (int i = 0; i < count; i++) {
            int fd = connect_to(server);

            transfer(fd, fd, MESSAGE_SIZE);
        }
        printf("{\"seconds\":%.9f}\n", seconds(CLOCK_MONOTONIC) - start);
        fflush(stdout);
    }
}

/* Processor time, in one thread, so that neither wake-ups nor other programs are in the figure. */
static double time_transfers(int to, int from, char **count_and_size)
{
    int count = number(count_and_size[0], NUMBER_MAX);
    size_t size = (size_t)number(count_and_size[1], BUFFER_SIZE);
    double start = seconds(CLOCK_THREAD_CPUTIME_ID);

    for (int i = 0; i < count; i++)
        transfer(to, from, size);
    return seconds(CLOCK_THREAD_CPUTIME_ID) - start;
}

static void through_file(char **arguments)
{
    char path[] = "/dev/shm/inspace-bench-XXXXXX";
    int to = (int)MUST(mkstemp(path));
    int from = open(path, O_RDONLY);

    unlink(path);
    printf("{\"seconds\":%.9f}\n", time_transfers(to, (int)must(from, path), arguments));
}

static void through_pipe(char **arguments)
{
    int ends[2];

    MUST(pipe(ends));
    printf("{\"seconds\":%.9f}\n", time_transfers(ends[1], ends[0], arguments));
}

static unsigned long long octets_received(int fd)
{
    struct tcp_info info;

    MUST(getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof info}));
    return info.tcpi_bytes_received;
}

/* "octets" is the kernel's count, which includes any framing. */
static void through_socket(char **arguments)
{
    struct sockaddr_in address = endpoint("127.0.0.1", arguments[0]);
    int listener = listen_on(address, 0);
    int near = connect_to(address);
    int far = (int)MUST(accept(listener, NULL, NULL));

    close(listener); /* while one is served, the daemon's raw socket sees every packet */
    transfer(near, far, MESSAGE_SIZE);
    transfer(far, near, MESSAGE_SIZE);

    unsigned long long before = octets_received(far);
    double spent = time_transfers(near, far, arguments + 1);
    printf("{\"seconds\":%.9f,\"octets\":%llu}\n", spent, octets_received(far) - before);
}

static const struct verb {
    const char *name;
    int count;
    const char *usage;
    void (*run)(char **arguments);
} verbs[] = {
    {"serve", 1, "PORT: echo, under epoll", serve},
    {"visit", 3, "ADDRESS PORT COUNT: short connections", visit},
    {"tour", 3, "ADDRESS PORT COUNT: likewise, each to the next address", tour},
    {"exchange", 3, "ADDRESS PORT COUNT: round trips on one connection", exchange},
    {"hold", 2, "ADDRESS PORT: open as many more connections as each line of input says", hold},
    {"file", 2, "COUNT SIZE: write and read back", through_file},
    {"pipe", 2, "COUNT SIZE: likewise", through_pipe},
    {"socket", 3, "PORT COUNT SIZE: likewise, over loopback", through_socket},
};

int main(int argc, char **argv)
{
    const struct verb *end = verbs + sizeof verbs / sizeof *verbs;
    struct rlimit files;

    MUST(getrlimit(RLIMIT_NOFILE, &files));
    files.rlim_cur = files.rlim_max;
    MUST(setrlimit(RLIMIT_NOFILE, &files));
    for (const struct verb *verb = verbs; verb < end; verb++) {
        if (argc == verb->count + 2 && strcmp(argv[1], verb->name) == 0) {
            verb->run(argv + 2);
            return EXIT_SUCCESS;
        }
    }
    for (const struct verb *verb = verbs; verb < end; verb++)
        fprintf(stderr, "%s load %s %s\n", verb == verbs ? "usage:" : "      ", verb->name,
                verb->usage);
    return 2;
}
