/*
 * Raising SO_SNDBUF for a moment makes room, but only up to twice net.core.wmem_max, and the kernel
 * tunes a buffer to far more than that. So writes stop a little short of a large buffer's end.
 */
#include "preload/stream/room.h"

#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "proto/crypto/record.h"

#include <limits.h>
#include <linux/sock_diag.h>
#include <netinet/in.h>
#include <netinet/tcp.h>

#ifndef SO_BUF_LOCK
#define SO_BUF_LOCK 72
#endif

ENCRYPTION_OWNER(room);

enum {
    RAISABLE = 2 * 212992, /* with the lowest default of wmem_max */
    /* The kernel's memory for a write, at worst: a tiny window splits it into tiny buffers. */
    COST_FACTOR = 4,
    COST_FIXED = 1024,
    BATCH_MAX = 1 << 20,
    SANDBOX_PAYLOAD_MAX = PIPE_BUF - 2 * RECORD_OVERHEAD, /* so that one write takes the record */
};

struct send_buffer {
    size_t size;
    size_t used;
};

static size_t cost_of(size_t size)
{
    return size * COST_FACTOR + COST_FIXED;
}

static struct send_buffer measure(int fd)
{
    uint32_t memory[SK_MEMINFO_VARS] = {0};

    kernel(getsockopt, fd, SOL_SOCKET, SO_MEMINFO, memory, &(socklen_t){sizeof memory});
    return (struct send_buffer){memory[SK_MEMINFO_SNDBUF], memory[SK_MEMINFO_WMEM_QUEUED]};
}

void room_start(struct sock *sock)
{
    *writable_room(sock) = (struct shared_room){.credit = RAISABLE, .batch = BATCH_MAX};
}

/* A poll that finds the socket full also has the kernel wake those who wait for an edge. */
size_t room_for(struct wire wire, size_t wanted)
{
    struct shared_room *room = writable_room(wire.sock);

    if (process_is_sandboxed())
        return poll_now(wire.fd, POLLOUT) ? size_min(wanted, SANDBOX_PAYLOAD_MAX) : 0;

    wanted = size_min(wanted, room->batch);
    if (cost_of(wanted) <= room->credit)
        return wanted;

    struct send_buffer buffer = measure(wire.fd);
    size_t ceiling = buffer.size > RAISABLE ? buffer.size : RAISABLE;
    size_t least = size_min(wanted, RECORD_SIZE_MAX);

    room->credit = (uint32_t)(ceiling - size_min(buffer.used, ceiling));
    if (cost_of(least) <= room->credit)
        return size_min(wanted, (room->credit - COST_FIXED) / COST_FACTOR);
    return poll_now(wire.fd, POLLOUT) ? least : 0;
}

void room_note(struct sock *sock, size_t sent, size_t offered)
{
    struct shared_room *room = writable_room(sock);

    room->credit -= (uint32_t)size_min(sent ? cost_of(sent) : 0, room->credit);
    room->batch = sent < offered ? RECORD_SIZE_MAX : size_min(2 * (size_t)room->batch, BATCH_MAX);
}

static ssize_t send_in_more_room(struct wire wire, struct bytes octets, int flags)
{
    struct send_buffer buffer = measure(wire.fd);
    size_t needed = buffer.used + cost_of(octets.size);
    int locks = socket_get(wire.fd, SOL_SOCKET, SO_BUF_LOCK);
    int unsent_limit = socket_get(wire.fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT);

    /* The kernel doubles what it is given. */
    if (needed > buffer.size)
        socket_set(wire.fd, SOL_SOCKET, SO_SNDBUF, (int)(needed / 2));
    socket_set(wire.fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, INT_MAX);

    ssize_t sent = wire_write_records(wire, octets, flags, (struct iovec){0});

    socket_set(wire.fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, unsent_limit);
    if (needed > buffer.size) {
        socket_set(wire.fd, SOL_SOCKET, SO_SNDBUF, (int)(buffer.size / 2));
        socket_set(wire.fd, SOL_SOCKET, SO_BUF_LOCK, locks);
    }
    poll_now(wire.fd, POLLOUT);
    return sent;
}

/* A sandbox allows neither that nor the store. Records are small there, and seldom cut. */
static ssize_t send_in_time(struct wire wire, struct bytes octets, int flags)
{
    for (struct bytes rest = octets; rest.size > 0;) {
        poll_until(wire.fd, POLLOUT, NEVER);

        ssize_t sent = wire_write_records(wire, rest, flags, (struct iovec){0});
        if (sent < 0 && sent != -EAGAIN)
            return sent;
        bytes_take(&rest, sent > 0 ? (size_t)sent : 0);
    }
    return (ssize_t)octets.size;
}

ssize_t room_force(struct wire wire, struct bytes octets, int flags)
{
    return process_is_sandboxed() ? send_in_time(wire, octets, flags)
                                  : send_in_more_room(wire, octets, flags);
}
