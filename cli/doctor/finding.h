/* What one of doctor's checks has to say. */
#pragma once

#include <glib.h>

enum health {
    HEALTH_OK,
    HEALTH_WARNING,
    HEALTH_FAILED,
};

struct finding {
    enum health health;
    char *detail;
    char *remedy; /* NULL when all is well */
};

struct finding found(enum health health, const char *remedy, const char *format, ...)
    G_GNUC_PRINTF(3, 4);
