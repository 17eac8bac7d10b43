/* Encodings are from volume 2 of Intel's Software Developer's Manual. */
#include "cli/program/machine.h"

#include <string.h>

enum {
    RAX = 0,
    RSP = 4,
    RBP = 5,
    RDI = 7,

    REX_B = 1,
    REX_R = 4,
    REX_W = 8,

    TWO_BYTE = 0x0f00, /* added to an opcode that follows 0f */
    LONGEST_INSTRUCTION = 15,
    CALL_SIZE = 5,
    SHORT_JUMP_SIZE = 2,
    PUSHED = INT32_MIN, /* the slot for the latest push */
};

struct instruction {
    uint8_t octets[2 * LONGEST_INSTRUCTION];
    size_t size; /* so far */
    bool is_16_bit;
    uint8_t rex;
    unsigned opcode;

    /* From ModR/M */
    uint8_t reg;
    uint8_t rm;
    bool rm_is_register;
    bool rm_is_in_frame;
    int32_t displacement;
};

static uint8_t take_octet(struct instruction *in)
{
    return in->octets[in->size++];
}

static int32_t take_signed(struct instruction *in, size_t size)
{
    const uint8_t *at = in->octets + in->size;
    int32_t value;

    in->size += size;
    memcpy(&value, at, sizeof value);
    return size == 4 ? value : size == 2 ? (int16_t)value : size == 1 ? (int8_t)value : 0;
}

static int32_t take_immediate(struct instruction *in)
{
    return take_signed(in, in->is_16_bit ? 2 : 4);
}

static void take_opcode(struct instruction *in)
{
    in->opcode = take_octet(in);
    if (in->opcode == 0x66 || in->opcode == 0xf2 || in->opcode == 0xf3) {
        in->is_16_bit = in->opcode == 0x66;
        in->opcode = take_octet(in);
    }
    if (in->opcode == 0x2e || in->opcode == 0x64) /* in padding, and for the stack's canary */
        in->opcode = take_octet(in);
    if ((in->opcode & 0xf0) == 0x40) {
        in->rex = (uint8_t)in->opcode;
        in->opcode = take_octet(in);
    }
    if (in->opcode == 0x0f)
        in->opcode = TWO_BYTE + take_octet(in);
}

static void take_operands(struct instruction *in)
{
    uint8_t modrm = take_octet(in);
    uint8_t mod = modrm >> 6;
    uint8_t base = mod != 3 && (modrm & 7) == RSP ? take_octet(in) & 7 : modrm & 7;

    in->reg = (modrm >> 3 & 7) | (in->rex & REX_R ? 8 : 0);
    in->rm = base | (in->rex & REX_B ? 8 : 0);
    in->rm_is_register = mod == 3;
    in->rm_is_in_frame = mod != 3 && (in->rm == RSP || (in->rm == RBP && mod != 0));
    in->displacement = take_signed(in, mod == 1                                ? 1
                                       : mod == 2 || (mod == 0 && base == RBP) ? 4
                                                                               : 0);
}

static int16_t read_rm(const struct machine *machine, const struct instruction *in)
{
    if (in->rm_is_register)
        return machine->registers[in->rm];
    if (in->rm_is_in_frame)
        return machine_load(machine, in->displacement);
    return VALUE_UNKNOWN;
}

static void write_rm(struct machine *machine, const struct instruction *in, int16_t value)
{
    if (in->rm_is_register)
        machine->registers[in->rm] = value;
    else if (in->rm_is_in_frame)
        machine_store(machine, in->displacement, value);
}

static bool step_without_modrm(struct machine *machine, struct instruction *in)
{
    int16_t *named = &machine->registers[(in->opcode & 7) | (in->rex & REX_B ? 8 : 0)];

    switch (in->opcode) {
    case 0xb8 ... 0xbf: /* mov */
        *named = machine_constant(take_immediate(in));
        if (in->rex & REX_W && take_signed(in, 4) != 0)
            *named = VALUE_UNKNOWN;
        return true;
    case 0x50 ... 0x57: /* push */
        machine_store(machine, PUSHED, *named);
        return true;
    case 0x6a:
        machine_store(machine, PUSHED, machine_constant(take_signed(in, 1)));
        return true;
    case 0x58 ... 0x5f: /* pop */
        *named = machine_load(machine, PUSHED);
        machine_store(machine, PUSHED, VALUE_UNKNOWN);
        return true;
    case 0x70 ... 0x7f: /* a branch, not taken */
        in->size += 1;
        return true;
    case TWO_BYTE + 0x80 ... TWO_BYTE + 0x8f:
        in->size += 4;
        return true;
    case 0x90: /* nop */
    case 0x98: /* cdqe */
        return !(in->rex & REX_B);
    default:
        return false;
    }
}

static bool step_with_modrm(struct machine *machine, struct instruction *in)
{
    take_operands(in);

    int16_t *reg = &machine->registers[in->reg];
    bool is_compare = (in->reg & 7) == 7;

    switch (in->opcode) {
    case 0x89: /* mov */
        write_rm(machine, in, *reg);
        return true;
    case 0x8b:
    case 0x63: /* movsxd */
        *reg = read_rm(machine, in);
        return true;
    case 0xc7:
        write_rm(machine, in, machine_constant(take_immediate(in)));
        return in->reg == 0;
    case 0x31: /* xor */
        write_rm(machine, in, in->rm_is_register && in->rm == in->reg ? 0 : VALUE_UNKNOWN);
        return true;
    case 0x81: /* arithmetic with a constant */
    case 0x83:
        in->opcode == 0x81 ? take_immediate(in) : take_signed(in, 1);
        if (!is_compare)
            write_rm(machine, in, VALUE_UNKNOWN);
        return true;
    case 0xc1: /* shifts */
    case 0xc6: /* mov of an octet */
        in->size += 1;
        write_rm(machine, in, VALUE_UNKNOWN);
        return true;
    case 0x01: /* add, or, and, sub */
    case 0x09:
    case 0x21:
    case 0x29:
        write_rm(machine, in, VALUE_UNKNOWN);
        return true;
    case 0x03:
    case 0x0b:
    case 0x23:
    case 0x2b:
    case 0x8d:                                /* lea */
    case TWO_BYTE + 0x40 ... TWO_BYTE + 0x4f: /* cmov */
    case TWO_BYTE + 0xb6:                     /* movzx */
    case TWO_BYTE + 0xb7:
        *reg = VALUE_UNKNOWN;
        return true;
    case 0x39: /* cmp, test */
    case 0x3b:
    case 0x85:
    case TWO_BYTE + 0x1e: /* endbr64, nop */
    case TWO_BYTE + 0x1f:
    case TWO_BYTE + 0x10: /* moving and clearing vector registers */
    case TWO_BYTE + 0x11:
    case TWO_BYTE + 0x28:
    case TWO_BYTE + 0x29:
    case TWO_BYTE + 0x57:
    case TWO_BYTE + 0xef:
        return true;
    default:
        return false;
    }
}

static size_t step(struct machine *machine, struct bytes code)
{
    struct instruction in = {0};

    memcpy(in.octets, code.data, size_min(code.size, LONGEST_INSTRUCTION));
    take_opcode(&in);
    return step_without_modrm(machine, &in) || step_with_modrm(machine, &in) ? in.size : 0;
}

/* syscall is 0f 05, of which the second octet is the rarer. */
static size_t next_system_call(struct bytes code, size_t from)
{
    for (size_t at = from + 1; at < code.size; at++) {
        const uint8_t *found = memchr(code.data + at, 0x05, code.size - at);

        if (!found)
            break;
        at = (size_t)(found - code.data);
        if (found[-1] == 0x0f)
            return at - 1;
    }
    return code.size;
}

static size_t next_call(struct bytes code, size_t from, size_t *target)
{
    for (size_t at = from; at + SHORT_JUMP_SIZE <= code.size; at++) {
        int32_t distance;

        switch (code.data[at]) {
        case 0xe8: /* call */
        case 0xe9: /* jmp */
            if (at + CALL_SIZE > code.size)
                break;
            memcpy(&distance, code.data + at + 1, sizeof distance);
            *target = at + CALL_SIZE + (size_t)distance;
            return at;
        case 0xeb:
            *target = at + SHORT_JUMP_SIZE + (size_t)(int8_t)code.data[at + 1];
            return at;
        default:
            break;
        }
    }
    return code.size;
}

const struct architecture architecture_x86_64 = {
    .alignment = 1,
    .number_register = RAX,
    .argument_register = RDI,
#define X(name, x86_64, aarch64) x86_64,
    .numbers = {IO_CALLS(X)},
#undef X
    .next_system_call = next_system_call,
    .next_call = next_call,
    .step = step,
};
