/*
 * The library's reader of records, on a socket pair. The input is a script of what the peer sends,
 * what the path does to it, and how the program reads. No read or peek may give a wrong octet.
 */
#include "preload/cipher/portable.h"
#include "preload/state/choices.h"
#include "preload/stream/encryption.h"
#include "preload/stream/peek.h"
#include "preload/stream/receive.h"
#include "preload/stream/record.h"
#include "tests/fuzz/fuzzer.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    STREAM_MAX = 100000, /* it must fit the socket pair */
    READ_MAX = 1 << 16,
};

struct run {
    struct bytes script;
    struct sock *sock;
    int ends[2];
    struct keys *peer;
    struct record_place place;
    bool spoilt;
    size_t wire_size, wire_sent, payload_size, payload_read;
};

static uint8_t wire[STREAM_MAX], payload[STREAM_MAX];

static size_t next_octet(struct run *run)
{
    return run->script.size ? *bytes_take(&run->script, 1).data : 0;
}

/* Mostly small, and now and then as much as several records. */
static size_t next_size(struct run *run)
{
    size_t size = next_octet(run);

    return size < 224 ? size : (size - 224) * 2000 + next_octet(run);
}

static void seal(struct run *run, bool any_plaintext)
{
    uint8_t *frame = wire + run->wire_size + RECORD_HEADER_SIZE;
    size_t size = size_min(next_size(run), RECORD_FRAME_MAX - 16);
    struct record_frame decoded = {0};

    if (run->wire_size + RECORD_SIZE_MAX > sizeof wire)
        return;
    if (any_plaintext) {
        memset(frame, 0, size += RECORD_FRAME_MIN);
        bytes_put(frame, bytes_take(&run->script, size));
    } else {
        uint8_t *end = record_put_head(frame, next_octet(run) % 8, (struct bytes){0}, size);

        for (size_t i = 0; i < size; i++)
            *end++ = (uint8_t)((run->payload_size + i) % 251);
        size = (size_t)(end - frame);
    }
    if (record_frame_decode((struct bytes){frame, size}, &decoded) && !run->place.ended)
        run->payload_size =
            (size_t)(bytes_put(payload + run->payload_size, decoded.payload) - payload);
    else
        run->spoilt = true;
    run->spoilt |= any_plaintext;
    if (!record_seal(&run->peer->of[KEY_SEND], &run->place, wire + run->wire_size, size))
        abort();
    run->wire_size += size + RECORD_OVERHEAD;
    run->place = record_place_after(run->place, decoded.signals);
}

static void deliver(struct run *run, size_t size)
{
    ssize_t sent =
        send(run->ends[1], wire + run->wire_sent, size_min(size, run->wire_size - run->wire_sent),
             MSG_DONTWAIT | MSG_NOSIGNAL);

    run->wire_sent += sent > 0 ? (size_t)sent : 0;
}

static void alter(struct run *run)
{
    size_t at = run->wire_sent + next_size(run);

    if (at < run->wire_size) {
        wire[at] ^= (uint8_t)next_octet(run);
        run->spoilt = true;
    }
}

static ssize_t receive(struct run *run, size_t size, int flags)
{
    static uint8_t buffer[READ_MAX];
    struct receiving call = {.sock = run->sock,
                             .fd = run->ends[0],
                             .flags = flags | MSG_DONTWAIT,
                             .size = size,
                             .into = {&(struct iovec){buffer, size}, 1, 0}};
    ssize_t result = stream_receive(&call);

    if (result > 0 && ((size_t)result > size_min(size, run->payload_size - run->payload_read) ||
                       memcmp(buffer, payload + run->payload_read, (size_t)result) != 0))
        abort();
    run->payload_read += result > 0 && !(flags & MSG_PEEK) ? (size_t)result : 0;
    return result;
}

static void step(struct run *run)
{
    size_t action = next_octet(run) % 8;

    if (action <= 1)
        seal(run, action);
    else if (action == 2)
        deliver(run, next_size(run));
    else if (action == 3)
        alter(run);
    else if (action <= 5)
        receive(run, next_size(run), action == 4 ? 0 : MSG_PEEK);
    else if (action == 6)
        peek_readable(run->sock, run->ends[0]);
    else if (peek_count(run->sock, run->ends[0]) > (int)(run->payload_size - run->payload_read))
        abort();
}

static void begin(struct run *run)
{
    run->sock = cipher_adopt(&portable_cipher) ? sock_create(AF_INET) : NULL;
    run->peer = keys_create(&(struct exported_keys){0});
    if (!run->sock || !run->peer || socketpair(AF_UNIX, SOCK_STREAM, 0, run->ends) < 0)
        abort();
    choices_start(run->sock, (struct choices){.urgent_inline = true, .low_water = 1}, true);
    if (!encryption_start(run->sock, &(struct encryption_reply){0}))
        abort();
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct run run = {.script = {data, size}};

    begin(&run);
    while (run.script.size > 0)
        step(&run);
    do
        deliver(&run, SIZE_MAX);
    while (receive(&run, READ_MAX, 0) > 0);
    if (!run.spoilt && run.wire_sent == run.wire_size && run.payload_read != run.payload_size)
        abort();
    sock_release(run.sock);
    keys_destroy(run.peer);
    close(run.ends[0]);
    close(run.ends[1]);
    return 0;
}
