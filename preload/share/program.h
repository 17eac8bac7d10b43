/* The file that is about to be executed. Safe between vfork and exec. */
#pragma once

#include <limits.h>
#include <stdbool.h>

/* As execvp searches PATH. The result is `name` itself if it has a slash or is not found. */
const char *program_find(const char *name, char found[PATH_MAX]);

/* Whether it would run without the library, even with LD_PRELOAD set. */
bool program_ignores_preload(const char *path);
