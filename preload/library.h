/* The library's life in a process: start-up, fork and exit. */
#pragma once

#include "preload/shared.h"
#include "wrap/settings.h"

/* From the environment. Read-only once started. */
extern struct settings settings;
extern bool settings_malformed;

/* Exit has finished our sockets' business, though stdio may yet flush. */
extern _Atomic bool library_is_unloaded;

/* Runs once. Another library's constructor may open a socket before ours has run. */
void library_start(void);

/* Around a fork that runs no handlers. The second passes fork's result on. */
void library_forking(void);
pid_t library_forked(pid_t child);

/* For a socket that the program has said nothing about. */
struct choices default_choices(void);
