/* The socket options that a child takes from its listener. */
#pragma once

#include <stdbool.h>

struct inheritance;

/* Notes each option in which `listener` differs from a new socket. Free it with g_free. */
struct inheritance *inheritance_read(int listener, int family);

bool inheritance_has(const struct inheritance *inheritance, int level, int name);

/* False if one is refused: a child must not lack, say, its listener's device or mark. */
bool inheritance_apply(const struct inheritance *inheritance, int child);
