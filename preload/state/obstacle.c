#include "preload/state/obstacle.h"

#include <stdatomic.h>

static _Atomic enum reason current;

enum reason obstacle(void)
{
    return current;
}

bool obstacle_set(enum reason reason)
{
    enum reason none = REASON_NONE;

    return atomic_compare_exchange_strong(&current, &none, reason);
}
