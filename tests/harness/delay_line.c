/*
 * delay-line INTERFACE INTERFACE MICROSECONDS
 *
 * Joins two interfaces like a long cable, on kernels without netem. Frames keep their virtio-net
 * header, so segmentation and checksum offload survive and one frame carries up to 64 KiB.
 * Prints "ready" once it is forwarding.
 */
#include <arpa/inet.h>
#include <err.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <time.h>

enum {
    FRAME_MAX = 66 * 1024,
    SOCKET_BUFFER = 64 << 20,
    QUEUE_MAX = 256 << 20, /* octets in flight each way, past which frames are lost */
    BATCH = 16,            /* frames read before looking at the clock again */
    NS_PER_S = 1000000000,
};

struct frame {
    struct frame *next;
    int64_t due;
    size_t size;
    uint8_t data[];
};

struct direction {
    int from;
    int to;
    struct frame *first;
    struct frame *last;
    size_t queued;
};

static int64_t now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (int64_t)time.tv_sec * NS_PER_S + time.tv_nsec;
}

static int set_option(int fd, int level, int name, int value)
{
    return setsockopt(fd, level, name, &value, sizeof value);
}

static int open_port(const char *name)
{
    struct sockaddr_ll address = {
        .sll_family = AF_PACKET,
        .sll_protocol = htons(ETH_P_ALL),
        .sll_ifindex = (int)if_nametoindex(name),
    };
    int fd = socket(AF_PACKET, SOCK_RAW, 0);
    if (!address.sll_ifindex || fd < 0 || set_option(fd, SOL_PACKET, PACKET_VNET_HDR, 1) < 0 ||
        bind(fd, (struct sockaddr *)&address, sizeof address) < 0)
        err(EXIT_FAILURE, "%s", name);

    /* In a user namespace, the host's limit on buffers holds. */
    if (set_option(fd, SOL_SOCKET, SO_RCVBUFFORCE, SOCKET_BUFFER) < 0)
        set_option(fd, SOL_SOCKET, SO_RCVBUF, SOCKET_BUFFER);
    return fd;
}

static void take_in(struct direction *way, int64_t delay)
{
    static uint8_t buffer[FRAME_MAX];
    for (int i = 0; i < BATCH; i++) {
        ssize_t size = recv(way->from, buffer, sizeof buffer, MSG_DONTWAIT);
        if (size <= 0)
            return;
        struct frame *frame = way->queued < QUEUE_MAX ? malloc(sizeof *frame + size) : NULL;
        if (!frame)
            continue;
        *frame = (struct frame){.due = now() + delay, .size = size};
        memcpy(frame->data, buffer, size);
        *(way->first ? &way->last->next : &way->first) = frame;
        way->last = frame;
        way->queued += size;
    }
}

/* Sends what is due, and returns when the next frame will be. */
static int64_t give_out(struct direction *way)
{
    while (way->first && way->first->due <= now()) {
        struct frame *frame = way->first;
        send(way->to, frame->data, frame->size, 0);
        way->first = frame->next;
        way->queued -= frame->size;
        free(frame);
    }
    return way->first ? way->first->due : INT64_MAX;
}

static void forward(struct direction ways[2], int64_t delay)
{
    int64_t due[] = {give_out(&ways[0]), give_out(&ways[1])};
    int64_t wait = (due[0] < due[1] ? due[0] : due[1]) - now();
    if (wait < 0)
        wait = 0;

    struct timespec timeout = {.tv_sec = wait / NS_PER_S, .tv_nsec = wait % NS_PER_S};
    struct pollfd ports[] = {{ways[0].from, POLLIN, 0}, {ways[1].from, POLLIN, 0}};
    ppoll(ports, 2, &timeout, NULL);
    for (int i = 0; i < 2; i++)
        if (ports[i].revents)
            take_in(&ways[i], delay);
}

int main(int argc, char **argv)
{
    if (argc != 4)
        errx(EXIT_FAILURE, "usage: delay-line INTERFACE INTERFACE MICROSECONDS");
    int left = open_port(argv[1]);
    int right = open_port(argv[2]);
    int64_t delay = strtoll(argv[3], NULL, 10) * 1000;
    struct direction ways[] = {{.from = left, .to = right}, {.from = right, .to = left}};

    prctl(PR_SET_TIMERSLACK, 1);
    puts("ready");
    fflush(stdout);
    for (;;)
        forward(ways, delay);
}
