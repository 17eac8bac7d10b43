/* The file that is about to be executed. Safe between vfork and exec. */
#pragma once

#include "wrap/executable.h"

#include <limits.h>

/* As execveat names it. */
struct program {
    int directory;
    const char *path;
    int flags;
};

/*
 * As execvp searches PATH: `name` itself if it has a slash, or NULL if it is not found. If the
 * search is to be made `elsewhere` than in our directory, the first relative entry is a last guess.
 */
const char *program_find(const char *name, bool elsewhere, char found[PATH_MAX]);

/* Whether LD_PRELOAD would take effect in it. */
enum executable_verdict program_judge(const struct program *program);

/* Whether exec is sure to give ENOENT. */
bool program_is_missing(const struct program *program);

/* -EINVAL if it has a flag that inspace-relay might not honour, or 0. */
int program_check(const struct program *program);
