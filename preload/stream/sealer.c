/*
 * Records that the kernel does not touch are thrown away, and their payload is sealed afresh, with
 * new nonces, by whoever writes it next. One that it has begun is made to go whole (room.h).
 */
#include "preload/stream/sealer.h"

#include "preload/base/inlining.h"
#include "preload/base/memory.h"
#include "preload/base/sys.h"
#include "preload/state/keys.h"
#include "preload/stream/batch.h"
#include "preload/stream/fault.h"
#include "preload/stream/holders.h"
#include "preload/stream/journal.h"
#include "preload/stream/room.h"
#include "preload/stream/switching.h"
#include "preload/stream/unsent.h"

#include <fcntl.h>

ENCRYPTION_OWNER(sealer);

enum {
    SMALL_BATCH = 1024,
    PIPE_BATCH = 4 * RECORD_SIZE_MAX, /* all that has left a pipe must go, or fit the store */
    REKEY_DUE = RECORD_REKEY_INTERVAL - 2 * BATCH_RECORDS_MAX,
    /* These speak of one octet, or pin its page, so they go with the last trailer alone. */
    TRAILER_FLAGS = MSG_OOB | MSG_ZEROCOPY,
};

struct write {
    struct sending *call;
    struct wire wire;
    enum switch_message message;
    bool forced; /* it does not wait for room */
    int flags;
    struct batch batch;
};

static struct record_place place_after(const struct write *write, size_t count)
{
    struct record_place place = sock_encryption(write->wire.sock)->sealer.place;

    for (size_t i = 0; i < count; i++)
        place = record_place_after(place, batch_signals(&write->batch, i));
    return place;
}

static bool is_final(ssize_t result)
{
    return result < 0 && result != -EAGAIN && result != -ENOBUFS && result != -ENOMEM;
}

/*
 * Completes the last record that counts as written, and returns how many octets the kernel took.
 * MSG_EOR closes the kernel's buffer, whose spare room would otherwise let the next write begin
 * too.
 */
static size_t send_rest(const struct write *write, struct bytes rest)
{
    static const uint8_t trailer[RECORD_TRAILER_SIZE];
    size_t apart = write->flags & TRAILER_FLAGS ? sizeof trailer : 0;
    struct bytes body = {rest.data, rest.size - apart};
    ssize_t result = body.size > 0 ? room_force(write->wire, body, MSG_EOR) : 0;
    size_t sent = result > 0 ? (size_t)result : 0;

    if (apart && sent == body.size) {
        struct bytes last = {trailer, sizeof trailer};

        result = wire_write_records(write->wire, last, write->flags, (struct iovec){0});
        if (result == -EAGAIN)
            result = room_force(write->wire, last, write->flags | MSG_EOR);
        sent += result > 0;
    }
    bytes_take(&rest, sent);
    if (is_final(result) && result != -EPIPE)
        stream_keep_error(write->wire.sock, result);
    if (rest.size > 0 && !is_final(result) && !unsent_set(write->wire.sock, rest))
        stream_reset(write->wire.sock, write->wire.fd, FRAMING_STATE_LOST);
    return sent;
}

/* Sets `*count` to the records that now count as written. Returns as wire_write_records does. */
static ssize_t transmit(const struct write *write, const uint8_t *octets, size_t *count)
{
    const struct batch *batch = &write->batch;
    bool apart = write->flags & TRAILER_FLAGS;
    struct bytes offered = {octets, batch->size - (apart ? RECORD_TRAILER_SIZE : 0)};
    int flags = apart ? (write->flags & ~(TRAILER_FLAGS | MSG_EOR)) | MSG_MORE : write->flags;
    ssize_t sent = wire_write_records(write->wire, offered, flags, write->call->control);

    if (sent < 0 && (sent != -EAGAIN || !write->forced))
        return sent;

    size_t size = sent > 0 ? (size_t)sent : 0;
    for (*count = batch->bound_count; batch_record_end(&batch->records[*count - 1]) < size;)
        ++*count;

    struct bytes rest = {octets + size, batch_record_end(&batch->records[*count - 1]) - size};
    return (ssize_t)(size + (rest.size > 0 ? send_rest(write, rest) : 0));
}

static void commit(const struct write *write, size_t count)
{
    struct sending *call = write->call;
    struct shared_sealer *sealer = writable_sealer(call->sock);
    size_t payload_size = 0;

    sealer->place = sealer->pending = place_after(write, count);
    switching_sent(call->sock, write->message);
    for (size_t i = 0; i < count; i++)
        payload_size += write->batch.records[i].payload_size;
    batch_consume(call, payload_size);
    call->options.size = call->signals = 0;
    call->flags &= ~MSG_ZEROCOPY; /* the program counts one completion for its call */
}

static ssize_t send_sealed(const struct write *write, const uint8_t *octets)
{
    struct sock *sock = write->wire.sock;
    const struct batch *batch = &write->batch;
    size_t count = 0;

    writable_sealer(sock)->pending = place_after(write, batch->count);
    journal_begin(sock, write->wire.fd, batch->size, sock->shared->sender.framer, write->message);
    ssize_t sent = transmit(write, octets, &count);
    if (count > 0)
        commit(write, count);
    else
        writable_sealer(sock)->pending = place_after(write, 0);
    journal_end(sock, sent);

    room_note(sock, sent > 0 ? (size_t)sent : 0, batch->size);
    return count == 0 ? sent : count < batch->count ? -EAGAIN : 1;
}

static int flags_for(const struct write *write, size_t payload_size, bool filled)
{
    const struct sending *call = write->call;
    int flags = call->flags & ~MSG_FASTOPEN;

    if (call->file && (call->file->flags & SPLICE_F_MORE))
        flags |= MSG_MORE;
    if (!(write->batch.signals & RECORD_URGENT))
        flags &= ~MSG_OOB;
    if (call->done + payload_size < call->size && filled)
        flags = (flags & ~MSG_EOR) | MSG_MORE;
    return flags;
}

static ssize_t fill_and_send(struct write *write, uint8_t *octets)
{
    struct sock *sock = write->wire.sock;
    struct key *key = &sock->keys->of[KEY_SEND];
    size_t planned = write->batch.size;
    ssize_t size = batch_fill(&write->batch, write->call, octets);

    if (size < 0 || (size == 0 && write->call->file))
        return size;
    if (!batch_seal(&write->batch, key, sock_encryption(sock)->sealer.place, octets))
        return key->wiped ? -EBADF : -ENOKEY;
    write->flags = flags_for(write, (size_t)size, write->batch.size == planned);
    return send_sealed(write, octets);
}

/* False if the socket is full. */
static bool plan(struct write *write, uint8_t refusal[MODE_SWITCH_SIZE])
{
    const struct sending *call = write->call;
    bool from_pipe = call->file && call->file->is_pipe;
    struct bytes options = call->options;
    size_t size = call->size - call->done;
    unsigned signals = call->signals;

    if (sock_encryption(call->sock)->sealer.place.since_rekey >= REKEY_DUE)
        signals |= RECORD_REKEY;
    if ((call->flags & MSG_OOB) && size > BATCH_URGENT_MAX)
        size--;
    else if ((call->flags & MSG_OOB) && size > 0)
        signals |= RECORD_URGENT;
    if (options.size == 0 && (write->message = switching_due(call->sock, 0, size)))
        options =
            (struct bytes){refusal, (size_t)(mode_switch_put(refusal, write->message) - refusal)};

    size_t most = from_pipe                    ? PIPE_BATCH
                  : call->flags & MSG_ZEROCOPY ? RECORD_SIZE_MAX
                                               : BATCH_SIZE_MAX;
    size_t wanted = size + options.size + (size / RECORD_FRAME_MAX + 2) * RECORD_OVERHEAD * 2;
    size_t limit = write->forced ? wanted : room_for(write->wire, size_min(wanted, most));
    if (limit == 0)
        return false;
    write->forced |= from_pipe;
    batch_plan(&write->batch, signals, options, size, limit);
    return true;
}

/* What has left a pipe cannot go back, so the socket first shows that it has room and no error. */
static ssize_t check_before_pipe(struct wire wire)
{
    if (!poll_now(wire.fd, POLLOUT))
        return -EAGAIN;
    /* One that has been shut down for writing polls as writable, and no more. */
    return wire_write_records(wire, (struct bytes){0}, 0, (struct iovec){0});
}

APART ssize_t sealer_send(struct sending *call)
{
    struct write write; /* too big to clear for each call */
    uint8_t refusal[MODE_SWITCH_SIZE];
    uint8_t small[SMALL_BATCH];

    if (!call->sock->keys)
        return -ENOKEY;
    if (sock_encryption(call->sock)->sealer.place.ended)
        return -EPIPE;
    holders_join(call->sock, call->fd);
    write.call = call;
    write.wire = wire_of(call->sock, call->fd);
    write.message = SWITCH_NONE;
    write.forced = call->signals & RECORD_END;
    if (!plan(&write, refusal))
        return -EAGAIN;

    ssize_t result = call->file && call->file->is_pipe ? check_before_pipe(write.wire) : 0;
    if (result < 0)
        return result;

    uint8_t *octets = write.batch.size <= sizeof small ? small : scratch_take(write.batch.size);
    result = octets ? fill_and_send(&write, octets) : -ENOMEM;
    if (octets != small)
        scratch_give(octets);
    return result;
}

void sealer_end(struct sock *sock, int fd)
{
    struct sending call = {.sock = sock, .fd = fd, .flags = MSG_MORE, .signals = RECORD_END};

    if (sock->shared->unsent.size == 0) {
        ssize_t result = sealer_send(&call);

        if (result == -ECONNRESET || result == -ETIMEDOUT)
            stream_keep_error(sock, result);
    }
}

void sealer_recover(struct sock *sock)
{
    writable_sealer(sock)->place = sock_encryption(sock)->sealer.pending;
}
