/* The command that is to be wrapped: whether it should be, and becoming it. */
#pragma once

#include <glib.h>
#include <stdbool.h>

enum {
    STATUS_CANNOT_EXECUTE = 126,
    STATUS_NOT_FOUND = 127,
};

/*
 * Warns of whatever will keep the library from serving `command`, which may be NULL, and adds what
 * that needs to `*environment`. False, after saying why, if it must not be run.
 */
bool command_admit(const char *command, GStrv *environment);

/* Reports that the library cannot be in a program. False if `environment` does not allow that. */
bool command_may_run_plain(const char *cause, GStrv environment);

/* Likewise, for a program that is out of our sight. */
bool command_may_go_unchecked(const char *cause, GStrv environment);

/* Becomes `argv`, or says why not and returns the status that a shell would. */
int command_exec(char **argv, char **environment);
