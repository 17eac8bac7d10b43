#include "preload/state/held_record.h"

#include "preload/base/memory.h"

#include <string.h>
#include <sys/mman.h>

enum {
    SPARES_MAX = 16, /* the rest go back to the kernel, so that an idle connection costs nothing */
};

static struct held_record *spares[SPARES_MAX];
static unsigned spare_count;

struct held_record *held_record_take(void)
{
    return spare_count > 0 ? spares[--spare_count]
                           : memory_map(sizeof(struct held_record), PROT_READ | PROT_WRITE, -1);
}

void held_record_give(struct held_record *record)
{
    if (!record)
        return;
    if (spare_count == SPARES_MAX) {
        memory_unmap(record, sizeof *record);
        return;
    }
    explicit_bzero(record, offsetof(struct held_record, octets) + record->used);
    spares[spare_count++] = record;
}
