#include "preload/stream/record_urgent.h"

#include "preload/base/sys.h"
#include "preload/stream/fault.h"
#include "preload/stream/opener.h"
#include "preload/stream/receiver.h"
#include "preload/stream/urgent.h"

struct urgent_octet {
    uint64_t number; /* of its record */
    uint8_t value;
    bool found;
};

static bool reach_front(struct sock *sock, int fd)
{
    ssize_t result = opener_skim(sock, fd);

    stream_keep_error(sock, result);
    return result > 0 && !receiver_deframer(sock)->fault;
}

static bool stands_at_mark(struct sock *sock, int fd)
{
    return opener_front(sock).payload.size == 1 && opener_front_has_mark(sock, fd);
}

int record_urgent_at_mark(struct sock *sock, int fd)
{
    if (opener_is_past_mark(sock, fd))
        return true;
    return reach_front(sock, fd) && stands_at_mark(sock, fd);
}

static struct urgent_octet find_latest(struct sock *sock, int fd)
{
    struct lookahead ahead = opener_look_past_front(sock, fd);
    struct record_frame frame = opener_front(sock);
    struct urgent_octet latest = {0};

    do {
        if (frame.signals & RECORD_URGENT)
            latest = (struct urgent_octet){ahead.place.number - 1,
                                           frame.payload.data[frame.payload.size - 1], true};
    } while (lookahead_next(&ahead, &frame));
    lookahead_end(&ahead);
    return latest;
}

/* Lowers POLLPRI. */
static ssize_t take_pointer(struct sock *sock, int fd)
{
    uint8_t trailer;
    struct msghdr message = {.msg_iov = &(struct iovec){&trailer, 1}, .msg_iovlen = 1};

    return wire_read_urgent(wire_of(sock, fd), &message, MSG_OOB);
}

ssize_t record_urgent_receive(struct sock *sock, int fd, struct msghdr *message, int flags)
{
    bool announced = poll_now(fd, POLLPRI) & POLLPRI;
    struct urgent_octet latest =
        reach_front(sock, fd) ? find_latest(sock, fd) : (struct urgent_octet){0};

    /* A pointer that has come with no Urgent record before it is not the peer's. */
    if (!latest.found || sock_encryption(sock)->opener.urgent_taken == latest.number + 1) {
        if (announced)
            take_pointer(sock, fd);
        return -EINVAL;
    }
    if (!(flags & MSG_PEEK)) {
        bool at_mark = stands_at_mark(sock, fd);
        ssize_t result = at_mark ? opener_pass_mark(sock, fd) : take_pointer(sock, fd);

        if (result == -EAGAIN)
            return result;
        opener_note_urgent_taken(sock, latest.number, at_mark);
    }
    return urgent_give(message, flags, latest.value);
}
