/* Encodings are from part C4 of the Arm Architecture Reference Manual. */
#include "cli/program/machine.h"

#include <string.h>

#define SVC_0 0xd4000001U

enum {
    X0 = 0,
    X8 = 8,
    FRAME_POINTER = 29,
    SP_OR_ZERO = 31,
    INSTRUCTION_SIZE = 4,
};

static uint32_t word_at(struct bytes code, size_t offset)
{
    uint32_t word;

    memcpy(&word, code.data + offset, sizeof word);
    return word;
}

static int32_t signed_field(uint32_t word, unsigned shift, unsigned width)
{
    return (int32_t)(word << (32 - shift - width)) >> (32 - width);
}

/* One general register, at a constant offset from another. */
static bool step_in_frame(struct machine *machine, uint32_t word)
{
    unsigned base = word >> 5 & 31;
    int16_t *value = &machine->registers[word & 31];
    bool is_scaled = (word & 0x3f000000) == 0x39000000;
    bool is_unscaled = (word & 0x3f200c00) == 0x38000000;
    int32_t offset =
        is_scaled ? (int32_t)((word >> 10 & 0xfff) << (word >> 30)) : signed_field(word, 12, 9);

    if ((!is_scaled && !is_unscaled) || (base != SP_OR_ZERO && base != FRAME_POINTER))
        return false;
    if (word >> 22 & 3)
        *value = machine_load(machine, offset);
    else
        machine_store(machine, offset, *value);
    return true;
}

static void step_load_or_store(struct machine *machine, uint32_t word)
{
    bool is_vector = word >> 26 & 1;
    bool is_pair = (word & 0x38000000) == 0x28000000;
    bool is_store = is_pair ? !(word >> 22 & 1) : (word & 0x38c00000) == 0x38000000;

    if (is_vector || is_store)
        return;
    machine->registers[word & 31] = VALUE_UNKNOWN;
    if (is_pair)
        machine->registers[word >> 10 & 31] = VALUE_UNKNOWN;
}

/* Branches that may not be taken, and hints such as nop and bti. */
static bool may_go_on(uint32_t word)
{
    return (word & 0xff000000) == 0x54000000 || (word & 0x7c000000) == 0x34000000 ||
           (word & 0xfffff01f) == 0xd503201f;
}

static size_t step(struct machine *machine, struct bytes code)
{
    if (code.size < INSTRUCTION_SIZE)
        return 0;

    uint32_t word = word_at(code, 0);
    int16_t *destination = &machine->registers[word & 31];

    if ((word & 0x1c000000) == 0x14000000) /* branches and system instructions */
        return may_go_on(word) ? INSTRUCTION_SIZE : 0;
    if ((word & 0x7fe00000) == 0x52800000) /* movz */
        *destination = machine_constant(word >> 5 & 0xffff);
    else if ((word & 0x7fe0ffe0) == 0x2a0003e0) /* mov */
        *destination = machine->registers[word >> 16 & 31];
    else if ((word & 0xfffffc00) == 0x93407c00) /* sxtw */
        *destination = machine->registers[word >> 5 & 31];
    else if ((word & 0x0a000000) != 0x08000000)
        *destination = VALUE_UNKNOWN;
    else if (!step_in_frame(machine, word))
        step_load_or_store(machine, word);
    return INSTRUCTION_SIZE;
}

static size_t next_matching(struct bytes code, size_t from, uint32_t mask, uint32_t pattern)
{
    for (size_t at = from; at + INSTRUCTION_SIZE <= code.size; at += INSTRUCTION_SIZE)
        if ((word_at(code, at) & mask) == pattern)
            return at;
    return code.size;
}

static size_t next_system_call(struct bytes code, size_t from)
{
    return next_matching(code, from, UINT32_MAX, SVC_0);
}

static size_t next_call(struct bytes code, size_t from, size_t *target)
{
    size_t at = next_matching(code, from, 0x7c000000, 0x14000000); /* b, bl */

    if (at < code.size)
        *target = at + (size_t)signed_field(word_at(code, at), 0, 26) * INSTRUCTION_SIZE;
    return at;
}

const struct architecture architecture_aarch64 = {
    .alignment = INSTRUCTION_SIZE,
    .number_register = X8,
    .argument_register = X0,
#define X(name, x86_64, aarch64) aarch64,
    .numbers = {IO_CALLS(X)},
#undef X
    .next_system_call = next_system_call,
    .next_call = next_call,
    .step = step,
};
