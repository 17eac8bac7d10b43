/* posix_spawn's file actions, which run where we cannot see them. `actions` may be NULL. */
#pragma once

#include "preload/share/exec_list.h"

#include <spawn.h>

/* The lowest number that they do not put a file on. */
int actions_floor(const posix_spawn_file_actions_t *actions);

bool actions_change_directory(const posix_spawn_file_actions_t *actions);

/* Adds the sockets that they duplicate. */
void actions_add_sources(const posix_spawn_file_actions_t *actions, struct exec_list *list);

/* Makes a list that does the same, but closes none of the exec list's files. 0 or -ENOMEM. */
int actions_spare(const posix_spawn_file_actions_t *actions, const struct exec_list *list,
                  posix_spawn_file_actions_t *out);
void actions_free(posix_spawn_file_actions_t *spared);
