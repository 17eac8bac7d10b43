/* One line of text or JSON. What does not fit is left off. */
#pragma once

#include "proto/bytes.h"

#include <stdbool.h>

/* Built by hand, because printf is not safe in a signal handler. One write keeps it whole. */
struct line {
    size_t size;
    char text[1536];
};

void line_put(struct line *line, const char *text);
void line_put_number(struct line *line, uint64_t number, size_t width);
void line_put_hex(struct line *line, struct bytes data);

/* The user's own text, kept to one line and from driving the terminal. */
void line_put_quoted(struct line *line, const char *text);
void line_put_printable(struct line *line, const char *text, size_t most);

/* Members of a JSON object, each after a comma. */
void line_put_key(struct line *line, const char *key);

/* For our own words, which need no escapes. */
void line_put_field(struct line *line, const char *key, const char *value);
void line_put_hex_field(struct line *line, const char *key, struct bytes data);
void line_put_flag(struct line *line, const char *key, bool value);

/* For words that are a peer's or a user's. Nothing is put for none. */
void line_put_escaped_field(struct line *line, const char *key, const char *text, size_t most);

/* A closed pipe or a size limit must not kill the program for a line of ours. */
void line_emit(int fd, struct line *line);
