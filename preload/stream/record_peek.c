#include "preload/stream/record_peek.h"

#include "preload/base/process.h"
#include "preload/stream/fault.h"
#include "preload/stream/opener.h"
#include "preload/stream/receiver.h"

#include <limits.h>

ENCRYPTION_OWNER(count);

enum {
    GLANCE_SIZE = 2048,      /* beyond this, opening a record twice costs more than holding it */
    COUNT_AFRESH = 32 << 10, /* the longest queue that each FIONREAD opens anew */
};

struct walk {
    struct survey *survey;
    struct span out;
    size_t skip;
};

/* Whether to go on. */
static bool visit(struct walk *walk, struct bytes payload)
{
    struct survey *survey = walk->survey;

    walk->skip -= bytes_take(&payload, walk->skip).size;
    payload.size = size_min(payload.size, survey->wanted - survey->found);
    span_write(&walk->out, payload);
    survey->found += payload.size;
    return survey->found < survey->wanted;
}

/* A peek stops at the mark, unless it begins there. */
static bool visit_marked(struct walk *walk, struct bytes payload, bool urgent_inline)
{
    struct survey *survey = walk->survey;

    if (survey->past_mark)
        return visit(walk, payload);
    if (!visit(walk, bytes_take(&payload, payload.size - 1)) || survey->found > 0)
        return false;
    if (urgent_inline)
        return visit(walk, payload);
    survey->at_mark = true;
    walk->skip -= walk->skip > 0;
    return true;
}

static struct walk begin(struct survey *survey)
{
    survey->found = 0;
    return (struct walk){survey, survey->out ? *survey->out : (struct span){0}, survey->skip};
}

static void walk_ahead(struct walk *walk, struct lookahead *ahead)
{
    bool urgent_inline = ahead->wire.sock->shared->choices.urgent_inline;
    struct record_frame frame;

    for (bool going = true; going && lookahead_next(ahead, &frame);)
        going = (frame.signals & RECORD_URGENT) && !lookahead_finds_urgent(lookahead_branch(ahead))
                    ? visit_marked(walk, frame.payload, urgent_inline)
                    : visit(walk, frame.payload);
    lookahead_end(ahead);
}

/* One system call answers for a small record, and leaves it whole for one more to read. */
static bool glance(struct sock *sock, int fd, struct survey *survey)
{
    struct lookahead ahead = {.wire = wire_of(sock, fd),
                              .place = sock_encryption(sock)->opener.place,
                              .peek_max = GLANCE_SIZE};
    struct walk walk = begin(survey);
    struct record_frame frame;
    bool enough = lookahead_next(&ahead, &frame) && !(frame.signals & RECORD_URGENT) &&
                  !visit(&walk, frame.payload);

    lookahead_end(&ahead);
    return enough;
}

/* The octets that the kernel has, of which the first is the front record's trailer. */
static ssize_t await_trailer(struct sock *sock, int fd)
{
    int unread = wire_unread(wire_of(sock, fd));
    uint8_t octet;

    if (unread > 0)
        return unread;

    ssize_t result = wire_read(wire_of(sock, fd), (struct iovec){&octet, 1}, MSG_PEEK);
    return result > 0 ? result : opener_conclude(sock, fd, result);
}

static void walk_from_front(struct sock *sock, int fd, struct survey *survey)
{
    bool urgent_inline = sock->shared->choices.urgent_inline;
    struct walk walk = begin(survey);
    struct bytes payload = opener_front(sock).payload;
    struct lookahead ahead = opener_look_past_front(sock, fd);

    ahead.peek_max = SIZE_MAX;
    if (opener_front_has_mark(sock, fd) ? visit_marked(&walk, payload, urgent_inline)
                                        : visit(&walk, payload))
        walk_ahead(&walk, &ahead);
}

ssize_t record_peek(struct sock *sock, int fd, struct survey *survey)
{
    const struct deframer *deframer = receiver_deframer(sock);

    if (survey->out && span_is_null(*survey->out, survey->wanted))
        return -EFAULT;
    if (sock->keys && !deframer->fault && sock_encryption(sock)->held.size == 0 &&
        survey->skip + survey->wanted < GLANCE_SIZE && glance(sock, fd, survey))
        return 1;

    survey->found = 0;
    ssize_t result = opener_skim(sock, fd);
    if (result > 0 && !deframer->fault)
        result = await_trailer(sock, fd);
    if (result > 0 && !deframer->fault)
        walk_from_front(sock, fd, survey);
    return result;
}

/*
 * Counting opens every record, and some programs count before each small read. So while they are
 * working through a long queue and nothing arrives, they are told what is left of the last count.
 */
int record_peek_count(struct sock *sock, int fd)
{
    struct shared_count *count = writable_count(sock);
    struct survey survey = {.wanted = INT_MAX, .past_mark = sock->shared->choices.urgent_inline};
    uint64_t offset = receiver_deframer(sock)->offset;
    int queued = wire_unread(wire_of(sock, fd));

    if (queued <= 0)
        return queued;

    uint64_t received = queued > COUNT_AFRESH ? wire_received(wire_of(sock, fd)) : 0;
    if (received && received == count->received && count->end > offset + COUNT_AFRESH)
        return (int)(count->end - offset);
    count->received = received;

    receiver_reset_low_water(sock, fd);
    stream_keep_error(sock, record_peek(sock, fd, &survey));
    if (survey.at_mark || opener_is_past_mark(sock, fd))
        survey.found = 0;
    count->end = offset + survey.found;
    return (int)survey.found;
}

bool record_peek_finds_only_framing(struct sock *sock, int fd)
{
    struct lookahead ahead = {.wire = wire_of(sock, fd),
                              .place = sock_encryption(sock)->opener.place,
                              .peek_max = SIZE_MAX};
    struct record_frame frame = {0};

    if (!sock->keys || sock_encryption(sock)->held.size > 0 || process_is_sandboxed())
        return false;
    while (frame.payload.size == 0 && lookahead_next(&ahead, &frame))
        continue;
    lookahead_end(&ahead);
    return frame.payload.size == 0 && ahead.size > 0 && ahead.offset == ahead.size;
}
