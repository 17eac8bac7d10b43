/* A flag for each INSPACE_* variable, which run, systemd-run and service all take. */
#pragma once

#include "cli/cli.h"

extern gboolean flags_force; /* --force */

/*
 * As cli_parse, with those flags besides `entries`, which may be NULL. Returns NAME=VALUE for each
 * that was given. Exits if a value is malformed.
 */
GStrv flags_parse(const struct verb *verb, const GOptionEntry *entries, int *argc, char ***argv);

/* How many words the flag takes up that `word` begins, or 0 if it is none of these. */
int flags_count_words(const char *word);
