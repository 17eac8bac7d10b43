/*
 * Starting a program that inherits sockets of ours. It gets an exec list, and then one of three
 * things happens: it loads the library anyway; we add the library as a guest (self.h); or it cannot
 * load any, and is started by way of inspace-relay.
 */
#pragma once

#include "preload/share/exec_list.h"

#include <spawn.h>

struct launch {
    const char *path;
    bool searches; /* PATH, and falls back on the shell, as execvp does */
    char *const *arguments;
    char *const *environment;

    bool spawns; /* these are posix_spawn's */
    pid_t *pid;
    const posix_spawn_file_actions_t *actions;
    const posix_spawnattr_t *attributes;
};

/* Returns 0 or -errno, or PASS if no socket of ours is involved. */
int launch(const struct launch *call);

/* For system and popen, which start a shell behind our back. */
struct shell_launch {
    struct exec_list list;
    const char *command; /* to use instead */
    char *rewritten;
};

/* Returns 0 or -errno. Either way it has to be ended. */
int shell_launch_begin(struct shell_launch *shell, const char *command);
void shell_launch_end(void *shell);
