#include "common/columns.h"

#include <stdbool.h>

char columns_separator(const char *header)
{
    const char *found = strpbrk(header, ",;\t");

    return *(found ? found : " ");
}

/* Moves `*row` to the separator that ends the cell, or to the end. */
static char *take_cell(const char **row, char separator)
{
    GString *cell = g_string_new(NULL);
    bool quoted = false;

    for (; **row && (quoted || **row != separator); (*row)++) {
        if (**row == '"')
            quoted = !quoted;
        else
            g_string_append_c(cell, **row);
    }
    return g_strstrip(g_string_free(cell, FALSE));
}

GStrv columns_split(const char *row, char separator)
{
    GStrv cells = g_new0(char *, COLUMNS_MAX + 1);

    for (size_t i = 0; *row && i < COLUMNS_MAX; i++) {
        cells[i] = take_cell(&row, separator);
        row += separator == ' ' ? strspn(row, " ") : *row != '\0';
    }
    return cells;
}
