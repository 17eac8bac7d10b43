/* Standard output: colour and tables for people, JSON for scripts. */
#pragma once

#include <json-glib/json-glib.h>
#include <stdbool.h>

enum colour {
    COLOUR_PLAIN,
    COLOUR_BOLD,
    COLOUR_DIM,
    COLOUR_RED,
    COLOUR_GREEN,
    COLOUR_YELLOW,
};

/* The escape sequence, or "" unless stdout is a terminal that wants colour. */
const char *colour(enum colour which);

/* Prints `text` in a colour, padded to `width` characters. */
void print_cell(enum colour which, int width, const char *text);

/* Members of the object that is being built. A NULL string is null; bad UTF-8 is mended. */
void put_string(JsonBuilder *builder, const char *name, const char *value);
void put_int(JsonBuilder *builder, const char *name, gint64 value);
void put_bool(JsonBuilder *builder, const char *name, bool value);

/* Prints what has been built, on one line, and resets the builder. */
void print_json(JsonBuilder *builder);

/* Room for what the next two write. Each returns `out`. */
enum {
    TIME_TEXT_SIZE = 24
};

/* "45s", "3m12s", "2h05m", "29d23h". */
char *format_duration(gint64 seconds, char out[TIME_TEXT_SIZE]);

/* "0.213 ms". */
char *format_microseconds(guint32 microseconds, char out[TIME_TEXT_SIZE]);
