#include "cli/program/machine.h"

static size_t find_slot(const struct machine *machine, int32_t offset)
{
    size_t i = 0;

    while (i < machine->slot_count && machine->slots[i].offset != offset)
        i++;
    return i;
}

int16_t machine_load(const struct machine *machine, int32_t offset)
{
    size_t i = find_slot(machine, offset);

    if (i == machine->slot_count)
        return VALUE_UNKNOWN;
    return machine->slots[i].value;
}

void machine_store(struct machine *machine, int32_t offset, int16_t value)
{
    size_t i = find_slot(machine, offset);

    if (i == machine->slot_count) {
        if (i == MACHINE_SLOTS || value == VALUE_UNKNOWN)
            return;
        machine->slot_count++;
    }
    machine->slots[i].offset = offset;
    machine->slots[i].value = value;
}

bool machine_run(struct machine *machine, const struct architecture *architecture,
                 struct bytes code)
{
    for (size_t i = 0; i < MACHINE_REGISTERS; i++)
        machine->registers[i] = VALUE_UNKNOWN;
    machine->registers[architecture->argument_register] = VALUE_ARGUMENT;
    machine->slot_count = 0;
    while (code.size > 0) {
        size_t size = architecture->step(machine, code);

        if (size == 0 || size > code.size)
            return false;
        bytes_take(&code, size);
    }
    return true;
}
