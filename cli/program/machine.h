/*
 * Just enough of a processor to follow a constant into a system call. It knows the few
 * instructions that compilers use to set up arguments, and stops at any other.
 */
#pragma once

#include "proto/bytes.h"

#include <stdbool.h>

enum {
    MACHINE_REGISTERS = 32,
    MACHINE_SLOTS = 8,

    /* A value is a small constant, or one of these. */
    VALUE_UNKNOWN = -1,
    VALUE_ARGUMENT = -2, /* whatever the first argument's register held at the start */
};

struct machine {
    int16_t registers[MACHINE_REGISTERS];
    size_t slot_count;
    struct {
        int32_t offset; /* in the stack frame */
        int16_t value;
    } slots[MACHINE_SLOTS];
};

/* The calls that the library has to see, and their numbers on x86-64 and on aarch64. */
#define IO_CALLS(X)                                                                                \
    X(read, 0, 63)                                                                                 \
    X(write, 1, 64)                                                                                \
    X(readv, 19, 65)                                                                               \
    X(writev, 20, 66)                                                                              \
    X(preadv2, 327, 286)                                                                           \
    X(pwritev2, 328, 287)                                                                          \
    X(sendfile, 40, 71)                                                                            \
    X(splice, 275, 76)                                                                             \
    X(connect, 42, 203)                                                                            \
    X(accept, 43, 202)                                                                             \
    X(accept4, 288, 242)                                                                           \
    X(sendto, 44, 206)                                                                             \
    X(recvfrom, 45, 207)                                                                           \
    X(sendmsg, 46, 211)                                                                            \
    X(recvmsg, 47, 212)                                                                            \
    X(sendmmsg, 307, 269)                                                                          \
    X(recvmmsg, 299, 243)

enum io_call {
#define X(name, ...) IO_CALL_##name,
    IO_CALLS(X)
#undef X
    IO_CALL_COUNT
};

struct architecture {
    size_t alignment; /* of instructions */
    uint8_t number_register;
    uint8_t argument_register;
    int16_t numbers[IO_CALL_COUNT];

    /* The offset of the first that looks like a system call, from `from` on; or else the size. */
    size_t (*next_system_call)(struct bytes code, size_t from);

    /* Likewise for a direct call of a function, or a jump to one, and the offset of that. */
    size_t (*next_call)(struct bytes code, size_t from, size_t *target);

    /* Carries out the first instruction, and returns its size, or 0 if it is not known. */
    size_t (*step)(struct machine *machine, struct bytes code);
};

extern const struct architecture architecture_x86_64;
extern const struct architecture architecture_aarch64;

static inline int16_t machine_constant(int64_t number)
{
    return (int16_t)(number >= 0 && number <= INT16_MAX ? number : VALUE_UNKNOWN);
}

int16_t machine_load(const struct machine *machine, int32_t offset);
void machine_store(struct machine *machine, int32_t offset, int16_t value);

/* Runs `code` from a fresh start. False unless its last instruction ends just where it does. */
bool machine_run(struct machine *machine, const struct architecture *architecture,
                 struct bytes code);
