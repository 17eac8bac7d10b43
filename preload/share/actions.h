/* posix_spawn's file actions, which run where we cannot see them. `actions` may be NULL. */
#pragma once

#include <spawn.h>
#include <stdbool.h>

/* The new program will have, as `target`, the file that we have as `source`. */
typedef void inheritance_visitor(void *context, int source, int target);

/* Calls a visitor for each descriptor of the library's own that is to be given. */
struct gifts {
    void (*each)(const void *owner, inheritance_visitor *visit, void *context);
    const void *owner;
};

/* The lowest number that they do not put a file on. */
int actions_floor(const posix_spawn_file_actions_t *actions);

bool actions_change_directory(const posix_spawn_file_actions_t *actions);

/*
 * Visits what the new program inherits, some of it twice. Unless it is asked for `everything`, it
 * may leave out what the table does not intercept.
 */
void actions_each_inherited(const posix_spawn_file_actions_t *actions, bool everything,
                            inheritance_visitor *visit, void *context);

/* Makes a list that does the same, and then gives the gifts. Returns 0 or -ENOMEM. */
int actions_extend(const posix_spawn_file_actions_t *actions, struct gifts gifts,
                   posix_spawn_file_actions_t *out);
void actions_free(posix_spawn_file_actions_t *extended);
