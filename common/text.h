/* Text files as people save them: any BOM, UTF-8, -16 or -32, any line ending, # comments. */
#pragma once

#include <glib.h>
#include <stdbool.h>

#define TEXT_ERROR text_error_quark()
GQuark text_error_quark(void);

/* Reads all of `path`, or of standard input for "-". Errors are in G_FILE_ERROR. */
GBytes *text_read_file(const char *path, size_t max_size, GError **error);

/* The contents as UTF-8 with no BOM. Octets of a legacy code page become U+FFFD. */
char *text_decode(const char *name, GBytes *contents, GError **error);

/* Gets a line that is not blank, trimmed and without its comment, and may change it. */
typedef bool text_line_handler(void *context, char *line, unsigned number, GError **error);

/* Consumes decoded text. Stops at the handler's first error, and puts "NAME:LINE: " before it. */
bool text_each_line(const char *name, char *text, text_line_handler *handler, void *context,
                    GError **error);

/* Strips spaces, and then one pair of quotes, in place. */
char *text_unquote(char *text);

/* Sets `error` to "'VALUE' " and the rest, with the value cut short and printable. Returns false.
 */
bool text_refuse(GError **error, const char *value, const char *format, ...) G_GNUC_PRINTF(3, 4);

/* A copy that is safe on a terminal: control characters and bad UTF-8 become \xNN. */
char *text_printable(const char *text);

/* A question about a NET[:PORT] that is valid but may not say what was meant, or else NULL. */
char *text_question_network(const char *item);
