/* The input is an ELF file, and also a run of code for each processor. */
#include "cli/program/elf_file.h"
#include "cli/program/machine.h"
#include "tests/fuzz/fuzzer.h"

static void read_as_code(const struct architecture *architecture, struct bytes code)
{
    struct machine machine;
    size_t target;

    machine_run(&machine, architecture, code);
    for (size_t at = 0; at < code.size; at += architecture->alignment) {
        size_t system_call = architecture->next_system_call(code, at);
        size_t call = architecture->next_call(code, at, &target);

        g_assert(system_call >= at && system_call <= code.size && call >= at && call <= code.size);
        at = MIN(system_call, call);
    }
}

static void read_as_elf(struct bytes input)
{
    struct elf_file file = {.contents = input};

    if (input.size < sizeof file.header)
        return;
    memcpy(&file.header, input.data, sizeof file.header);

    g_autoptr(GArray) code = elf_code(&file);

    for (guint i = 0; i < code->len; i++) {
        struct bytes run = g_array_index(code, struct bytes, i);

        g_assert(run.data >= input.data && run.data + run.size <= input.data + input.size);
    }
    elf_mentions_both(&file, "a", "b");
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const struct bytes input = {data, size};

    read_as_code(&architecture_x86_64, input);
    read_as_code(&architecture_aarch64, input);
    read_as_elf(input);
    return 0;
}
