/* The input is every file's contents, so a script is also its own interpreter. */
#include "wrap/executable.h"
#include "proto/bytes.h"
#include "tests/fuzz/fuzzer.h"

#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

enum {
    READS_MAX = 600, /* whatever the headers claim */
};

struct input {
    struct bytes contents;
    unsigned reads;
};

static bool open_input(void *context, const char *path, struct executable_status *out)
{
    (void)context;
    out->mode = S_IFREG;
    return *path != '\0';
}

static ssize_t read_input(void *context, void *buffer, size_t size, uint64_t offset)
{
    struct input *input = context;
    struct bytes rest = input->contents;

    if (++input->reads > READS_MAX || offset > INT64_MAX)
        abort();
    bytes_take(&rest, offset);
    return bytes_put(buffer, bytes_take(&rest, size)) - (uint8_t *)buffer;
}

static void close_input(void *context)
{
    (void)context;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct input input = {.contents = {data, size}};
    const struct executable_host host = {
        .context = &input, .open = open_input, .read = read_input, .close = close_input};
    char interpreter[EXECUTABLE_HEAD_SIZE];

    if (!executable_verdict_text(executable_inspect(&host, "/input", interpreter)) ||
        !memchr(interpreter, '\0', sizeof interpreter))
        abort();
    return 0;
}
