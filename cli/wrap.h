/* What run, systemd-run and service share: the environment that puts a program under the library.
 */
#pragma once

#include "cli/cli.h"

/*
 * As cli_parse, with a flag for each INSPACE_* variable besides `entries`, which may be NULL.
 * Returns NAME=VALUE for each flag that was given. Exits if a value is malformed.
 */
GStrv wrap_parse(const struct verb *verb, const GOptionEntry *entries, int *argc, char ***argv);

/* Adds the library to any LD_PRELOAD in `*environment`. If it cannot, says why. */
bool wrap_add_library(GStrv *environment);

/* Warns if the library will have no effect in `command`, which is looked up in PATH. */
void wrap_check_program(const char *command);

/* Becomes `argv`, or says why not and returns the status that a shell would. */
int wrap_exec(char **argv, char **environment);
