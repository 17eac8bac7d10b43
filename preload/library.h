/* The library's life in a process: start-up, fork and exit. */
#pragma once

#include <sys/types.h>

/* Runs once. Another library's constructor may open a socket before ours has run. */
void library_start(void);

/* Around a fork that runs no handlers. The second passes fork's result on. */
void library_forking(void);
pid_t library_forked(pid_t child);

/* Before _exit. */
void library_exiting_abruptly(void);
