/* Nothing says how much a pipe will take, so payload is copied to it first, and then discarded. */
#include "preload/stream/record_splice.h"

#include "preload/base/inlining.h"
#include "preload/base/memory.h"
#include "preload/base/sys.h"
#include "preload/stream/opener.h"
#include "preload/stream/receiver.h"
#include "preload/stream/record_peek.h"

#include <fcntl.h>
#include <limits.h>
#include <sys/ioctl.h>

enum {
    SPLICE_MAX = 128 * 1024,
};

/* The pipe may be a blocking one, so it is given only what it is sure to have room for. */
static ssize_t write_to_pipe(int pipe, struct bytes payload)
{
    long capacity = socket_query(pipe, FIONREAD) == 0 ? kernel(fcntl, pipe, F_GETPIPE_SZ) : 0;
    size_t piece = capacity > PIPE_BUF ? (size_t)capacity : PIPE_BUF;
    size_t done = 0;

    for (; done < payload.size && poll_now(pipe, POLLOUT); piece = PIPE_BUF) {
        long size = kernel(write, pipe, payload.data + done, size_min(piece, payload.size - done));

        if (size <= 0)
            return done > 0 ? (ssize_t)done : size;
        done += (size_t)size;
    }
    return done > 0 ? (ssize_t)done : -EAGAIN;
}

static ssize_t copy_to_pipe(const struct receiving *call, struct iovec buffer)
{
    struct span out = {&buffer, 1, 0};
    struct survey survey = {.wanted = buffer.iov_len, .out = &out};
    ssize_t result = record_peek(call->sock, call->fd, &survey);

    if (result <= 0 || receiver_deframer(call->sock)->fault)
        return result < 0 ? result : 0;
    if (survey.found > 0)
        return write_to_pipe(call->file->fd, (struct bytes){buffer.iov_base, survey.found});
    result = opener_pass_mark(call->sock, call->fd);
    return result > 0 ? -EAGAIN : result;
}

static ssize_t splice_some(struct receiving *call, size_t most)
{
    size_t size = size_min(call->size - call->done, most);
    void *buffer = scratch_take(size);
    ssize_t copied = buffer ? copy_to_pipe(call, (struct iovec){buffer, size}) : -ENOMEM;

    scratch_give(buffer);
    if (copied <= 0)
        return receiver_deframer(call->sock)->fault ? 1 : copied;

    struct receiving discard = {
        .sock = call->sock, .fd = call->fd, .flags = MSG_TRUNC, .size = (size_t)copied};
    call->done += discard.size;
    return opener_read(&discard);
}

/* A discard would stop at options that the queue has no room for, so none is copied past. */
static ssize_t splice_each_record(struct receiving *call)
{
    struct sock *sock = call->sock;

    while (call->done < call->size) {
        size_t before = call->done;
        ssize_t result = opener_skim(sock, call->fd);

        if (result <= 0 || receiver_deframer(sock)->fault)
            return result;

        size_t size = opener_front(sock).payload.size;
        bool at_mark = size == 1 && opener_front_has_mark(sock, call->fd);

        if (at_mark && before > 0)
            return 0;
        if (at_mark && !sock->shared->choices.urgent_inline) {
            result = opener_pass_mark(sock, call->fd);
            if (result <= 0)
                return result;
        } else if ((result = splice_some(call, size)) != 0 || call->done == before) {
            return result;
        }
    }
    return 0;
}

RARE ssize_t record_splice(struct receiving *call)
{
    return receiver_keeps_options(call->sock) ? splice_each_record(call)
                                              : splice_some(call, SPLICE_MAX);
}
