/* A record's plaintext: whatever is accepted can be written again, and then says the same. */
#include "proto/crypto/record.h"

#include "tests/fuzz/fuzzer.h"

#include <stdlib.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static uint8_t options[RECORD_FRAME_MAX], out[RECORD_FRAME_MAX];
    struct record_frame frame, again;

    if (size > RECORD_FRAME_MAX || !record_frame_decode((struct bytes){data, size}, &frame))
        return 0;

    struct bytes others = {options, crypto_options_remove(frame.options, options)};
    uint8_t *end =
        bytes_put(record_put_head(out, frame.signals, others, frame.payload.size), frame.payload);

    if (!record_frame_decode((struct bytes){out, (size_t)(end - out)}, &again) ||
        again.signals != frame.signals || again.payload.size != frame.payload.size)
        abort();
    return 0;
}
