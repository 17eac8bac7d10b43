#include "daemon/base/log.h"

#include <stdio.h>

void daemon_log(const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    g_autofree char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    fprintf(stderr, "inspaced: %s\n", text);
}
