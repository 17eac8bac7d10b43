/*
 * What a new program's environment must gain. It needs the library if it inherits a socket of ours.
 * And if the user has forbidden plain TCP, it needs that and the user's variables in any case.
 */
#pragma once

#include "wrap/settings.h"

#include <stddef.h>

struct additions {
    char *variables[SETTING_COUNT + 1]; /* "NAME=value", each in place of any of that name */
    size_t count;
};

/* At start-up, since the program may yet clear or overwrite its environment. */
void environment_remember(void);

/* Whether children are held to the user's variables. */
bool environment_binds(void);

/* Those that `environment` has dropped, if a demand is among them. */
struct additions environment_dropped(char *const *environment);

/* How many pointers environment_merge may need. */
size_t environment_room(char *const *environment, const struct additions *additions);

/* Returns the place of the closing NULL. */
char **environment_merge(char **out, char *const *environment, const struct additions *additions);

/* The value that the loader would go by, or NULL. `prefix` ends with the "=". */
char *environment_find(char *const *environment, const char *prefix);
