/* The environment that puts a program under the library. */
#pragma once

#include "wrap/settings.h"

#include <glib.h>

/* Sets each NAME=VALUE of `assignments`. */
void environment_merge(GStrv *environment, GStrv assignments);

/* What the library would make of it. The next call overwrites the result. */
const struct settings *environment_settings(GStrv environment);

/* Whether the library would leave every connection alone. */
bool environment_is_off(GStrv environment);

/* A question for each variable that is not malformed, and yet may not do what was meant. */
GStrv environment_questions(GStrv environment);

/* Makes the library the last in LD_PRELOAD. If it cannot, says why. */
bool environment_add_library(GStrv *environment);

/* AddressSanitizer's shared runtime will not start behind a preloaded library unless told to. */
void environment_allow_asan(GStrv *environment);

/* Copies the variables that those two have set. */
void environment_copy_ours(GStrv *to, GStrv from);
