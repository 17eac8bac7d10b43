/*
 * Starting a program. If it inherits sockets of ours it gets an exec list, and one of three things
 * happens: it loads the library anyway; we add the library as a guest (self.h); or it cannot load
 * any, and is started by way of inspace-relay, or failing that with substitutes (substitute.h).
 */
#pragma once

#include "preload/share/exec_list.h"

#include <spawn.h>

struct launch {
    /* libc's own function, with what is here. It returns 0 or -errno. */
    int (*start)(const struct launch *call);

    struct program program;
    bool searches; /* PATH, and falls back on the shell, as execvp does */
    char *const *arguments;
    char *const *environment;

    bool spawns; /* these are posix_spawn's */
    int *child;  /* gets its ID, or a pidfd */
    const posix_spawn_file_actions_t *actions;
    const posix_spawnattr_t *attributes;
};

/* Returns 0 or -errno. */
int launch(const struct launch *call);

/* Readies our sockets for a new program. False if there is none. */
bool launch_prepare_sockets(void);

/* For a program that will inherit these descriptors, and not load the library. */
void launch_retract_channels(const posix_spawn_file_actions_t *actions);
