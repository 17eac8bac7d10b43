#include "proto/reason.h"

static const struct {
    const char *name;
    const char *text;
} reasons[] = {
#define X(id, name, text) {name, text},
    REASONS(X)
#undef X
};

const char *reason_name(enum reason reason)
{
    return (unsigned)reason < REASON_COUNT ? reasons[reason].name : "unknown";
}

const char *reason_text(enum reason reason)
{
    return (unsigned)reason < REASON_COUNT ? reasons[reason].text : "the cause is unknown";
}
