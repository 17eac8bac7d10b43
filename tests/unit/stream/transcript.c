#include "tests/unit/stream/transcript.h"

#include <stdlib.h>
#include <string.h>

static void require(bool condition)
{
    if (!condition)
        abort();
}

void transcript_clear(struct transcript *transcript)
{
    transcript->payload_size = transcript->options_size = 0;
}

void transcript_add(struct transcript *transcript, const struct deframed *item)
{
    if (item->payload.size > 0) {
        require(item->offset == transcript->payload_size);
        require(item->offset + item->payload.size <= TRANSCRIPT_SIZE);
        bytes_put(transcript->payload + item->offset, item->payload);
        transcript->payload_size += item->payload.size;
        return;
    }

    uint8_t *at = transcript->options + transcript->options_size;
    require(transcript->options_size + sizeof item->offset + OPTION_MAX_SIZE <= TRANSCRIPT_SIZE);
    memcpy(at, &item->offset, sizeof item->offset);
    at = option_put(at + sizeof item->offset, item->option.kind, item->option.data);
    transcript->options_size = (size_t)(at - transcript->options);
}

void transcript_feed(struct transcript *transcript, struct deframer *deframer, struct bytes input)
{
    size_t payload = size_min(deframer_payload_ahead(deframer), input.size);
    size_t overhead = size_min(deframer_overhead_ahead(deframer), input.size - payload);
    size_t before = transcript->payload_size;
    size_t size = input.size;
    struct deframed item;

    while (deframer_next(deframer, &input, &item))
        transcript_add(transcript, &item);
    require(input.size == 0 || deframer->fault);
    require(transcript->payload_size - before >= payload);
    require(transcript->payload_size - before <= size - overhead);
}

bool transcripts_equal(const struct transcript *a, const struct transcript *b)
{
    return a->payload_size == b->payload_size && a->options_size == b->options_size &&
           memcmp(a->payload, b->payload, a->payload_size) == 0 &&
           memcmp(a->options, b->options, a->options_size) == 0;
}
