/* A stream means the same whole and in pieces. Four leading octets choose its start and a split. */
#include "tests/fuzz/fuzzer.h"
#include "tests/unit/stream/transcript.h"

#include <stdlib.h>

enum {
    CHOICES = 4,
    STREAM_MAX = TRANSCRIPT_SIZE / 8,
};

static enum framing_fault receive(struct transcript *transcript, const uint8_t *choices,
                                  struct bytes stream, size_t piece_size)
{
    struct deframer deframer;

    transcript_clear(transcript);
    deframer_start(&deframer, choices[0], choices[1], choices[2] & 1);
    while (stream.size > 0)
        transcript_feed(transcript, &deframer, bytes_take(&stream, piece_size));
    deframer_end(&deframer);
    return deframer.fault;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct transcript whole;
    static struct transcript split;

    if (size < CHOICES)
        return 0;

    struct bytes stream = {data + CHOICES, size_min(size - CHOICES, STREAM_MAX)};
    if (receive(&whole, data, stream, SIZE_MAX) != receive(&split, data, stream, 1U + data[3]) ||
        !transcripts_equal(&whole, &split))
        abort();
    return 0;
}
