#include "preload/stream/batch.h"

#include "preload/base/real.h"
#include "preload/base/sys.h"

#include <fcntl.h>
#include <unistd.h>

enum {
    OPTIONS_PER_RECORD = RECORD_FRAME_MAX - 2 * BATCH_URGENT_MAX,
};

/* An option is never split between records. */
static struct bytes take_options(struct bytes *list)
{
    struct bytes rest = *list;
    struct tcp_option option;
    size_t size = 0;

    if (list->size <= OPTIONS_PER_RECORD)
        return bytes_take(list, list->size);
    while (size < OPTIONS_PER_RECORD && rest.size > 0) {
        if (rest.data[0] == OPTION_NOP)
            bytes_take(&rest, 1);
        else if (!option_next(&rest, &option))
            rest.size = 0;
        if (list->size - rest.size > OPTIONS_PER_RECORD)
            break;
        size = list->size - rest.size;
    }
    return bytes_take(list, size);
}

static size_t add_record(struct batch *batch, unsigned signals, struct bytes options,
                         size_t payload_size)
{
    struct batch_record *record = &batch->records[batch->count++];
    size_t head_size = record_head_size(signals, options.size);

    *record = (struct batch_record){
        .options = options,
        .start = batch->size,
        .payload_start = batch->size + RECORD_HEADER_SIZE + head_size,
        .payload_size = size_min(payload_size, RECORD_FRAME_MAX - head_size),
    };
    batch->size = batch_record_end(record);
    return record->payload_size;
}

void batch_plan(struct batch *batch, unsigned signals, struct bytes options, size_t payload_size,
                size_t limit)
{
    struct bytes some = take_options(&options);

    batch->signals = signals;
    batch->count = batch->size = 0;
    for (; options.size > 0; some = take_options(&options))
        add_record(batch, 0, some, 0);
    payload_size -= add_record(batch, signals, some, size_min(payload_size, limit));
    batch->bound_count = batch->count;
    while (!signals && payload_size > 0 && batch->count < BATCH_RECORDS_MAX &&
           batch->size + size_min(payload_size, RECORD_FRAME_MAX) <= limit)
        payload_size -= add_record(batch, 0, (struct bytes){0}, payload_size);
}

/* vmsplice never waits, but it writes to any descriptor that is open for writing. */
static long read_pipe(int fd, const struct iovec *pieces, size_t count)
{
    if ((kernel(fcntl, fd, F_GETFL) & O_ACCMODE) == O_RDONLY)
        return kernel(vmsplice, fd, pieces, count, SPLICE_F_NONBLOCK);
    return poll_now(fd, POLLIN) ? kernel(readv, fd, pieces, count) : -EAGAIN;
}

static ssize_t read_file(const struct wire_file *file, const struct iovec *pieces, size_t count)
{
    if (file->is_pipe) {
        long size = read_pipe(file->fd, pieces, count);

        return size == -EAGAIN ? 0 : size; /* another reader has emptied it */
    }

    long offset = file->offset ? *file->offset : kernel(lseek, file->fd, 0, SEEK_CUR);
    long size = offset < 0 ? offset : kernel(preadv, file->fd, pieces, count, offset, 0);
    return size == -EISDIR || size == -ESPIPE ? -EINVAL : size;
}

static ssize_t fill_from_file(struct batch *batch, const struct wire_file *file, uint8_t *out)
{
    struct iovec pieces[BATCH_RECORDS_MAX];

    for (size_t i = 0; i < batch->count; i++)
        pieces[i] =
            (struct iovec){out + batch->records[i].payload_start, batch->records[i].payload_size};

    ssize_t size = read_file(file, pieces, batch->count);
    if (size <= 0)
        return size;

    struct batch_record *last = batch->records;
    size_t left = (size_t)size;
    for (; left > last->payload_size; last++)
        left -= last->payload_size;
    last->payload_size = left;
    batch->count = (size_t)(last - batch->records) + 1;
    batch->size = batch_record_end(last);
    if (file->is_pipe)
        batch->bound_count = batch->count;
    return size;
}

ssize_t batch_fill(struct batch *batch, const struct sending *call, uint8_t *out)
{
    struct span from = call->from;
    size_t size = 0;

    if (call->file)
        return fill_from_file(batch, call->file, out);
    for (const struct batch_record *record = batch->records; record < batch->records + batch->count;
         record++) {
        if (span_is_null(from, record->payload_size))
            return -EFAULT;
        span_read(&from, out + record->payload_start, record->payload_size);
        size += record->payload_size;
    }
    return (ssize_t)size;
}

void batch_consume(struct sending *call, size_t payload_size)
{
    const struct wire_file *file = call->file;

    call->done += payload_size;
    if (!file)
        span_skip(&call->from, payload_size);
    else if (file->offset)
        *file->offset += (off_t)payload_size;
    else if (!file->is_pipe)
        kernel(lseek, file->fd, payload_size, SEEK_CUR);
}

bool batch_seal(const struct batch *batch, struct key *key, struct record_place place, uint8_t *out)
{
    for (size_t i = 0; i < batch->count; i++, place.number++) {
        const struct batch_record *record = &batch->records[i];
        uint8_t *frame = out + record->start + RECORD_HEADER_SIZE;
        uint8_t *payload =
            record_put_head(frame, batch_signals(batch, i), record->options, record->payload_size);

        if (!record_seal(key, &place, out + record->start,
                         (size_t)(payload - frame) + record->payload_size))
            return false;
    }
    return true;
}
