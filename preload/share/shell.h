/* For system, popen and wordexp, which start a shell behind our back. */
#pragma once

#include "preload/share/exec_list.h"

struct shell_launch {
    struct exec_list list;
    const char *command; /* to use instead */
    char *rewritten;
};

/* Returns 0 or -errno. Either way it has to be ended. */
int shell_launch_begin(struct shell_launch *shell, const char *command);
void shell_launch_end(void *shell);
