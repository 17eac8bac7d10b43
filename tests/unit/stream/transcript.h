/* All that a deframer gave, in a form that does not depend on how its input was split. */
#pragma once

#include "proto/deframer.h"

enum {
    TRANSCRIPT_SIZE = 1 << 20,
};

struct transcript {
    size_t payload_size;
    size_t options_size;
    uint8_t payload[TRANSCRIPT_SIZE];
    uint8_t options[TRANSCRIPT_SIZE]; /* each as its offset, then as it was on the wire */
};

void transcript_clear(struct transcript *transcript);
void transcript_add(struct transcript *transcript, const struct deframed *item);

/* Aborts if the deframer's forecast of payload or overhead turns out wrong. */
void transcript_feed(struct transcript *transcript, struct deframer *deframer, struct bytes input);

bool transcripts_equal(const struct transcript *a, const struct transcript *b);
