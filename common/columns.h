/* A row of a table that a spreadsheet has saved as text. */
#pragma once

#include <glib.h>

enum {
    COLUMNS_MAX = 64,
};

/* The comma, semicolon or tab that a header row uses, or else a space. */
char columns_separator(const char *header);

/* The first COLUMNS_MAX cells, without quotes or outer blanks. A run of spaces separates once. */
GStrv columns_split(const char *row, char separator);
