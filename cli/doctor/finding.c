#include "cli/doctor/finding.h"

struct finding found(enum health health, const char *remedy, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);

    char *detail = g_strdup_vprintf(format, arguments);

    va_end(arguments);
    return (struct finding){health, detail, g_strdup(remedy)};
}
