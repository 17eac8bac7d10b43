/* What can be told of a program before it runs: whether the library will see its connections. */
#pragma once

#include <glib.h>
#include <stdbool.h>

struct program {
    char *path;         /* NULL if there is no such command */
    char *shut_out;     /* why the library cannot take effect, as "/bin/x is statically linked" */
    bool is_unreadable; /* so `shut_out` is only a possibility */
    char *bypass;       /* which of its files makes which I/O calls without libc, or NULL */
    bool needs_asan;    /* the shared runtime of AddressSanitizer */
};

/* `command` is looked up in PATH, and `environment` is what its loader would get. */
struct program program_examine(const char *command, GStrv environment);
void program_clear(struct program *program);
