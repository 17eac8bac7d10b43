/* One look at the payload that has come. */
#pragma once

#include "preload/base/span.h"

#include <stdbool.h>

struct survey {
    size_t skip; /* payload octets to leave out */
    bool at_mark;
    size_t wanted;
    bool past_mark;
    struct span *out;
    size_t found;
};
