/* This process: who it is, and what has happened to it. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

/* At start-up, and in the child of fork. */
void process_begin(void);
pid_t process_id(void);

/* Whether this is the child of vfork: our memory, with descriptors of its own. */
bool process_is_vfork_child(void);

/* Goes up at each fork, on both sides. What was made in an earlier generation may be shared. */
unsigned process_generation(void);
void process_forking(void);

/* Once the program has put on a seccomp filter, we keep to calls like its own. */
bool process_is_sandboxed(void);
void process_enter_sandbox(void);

/* Exit has finished our sockets' business, though stdio may yet flush. */
bool process_is_exiting(void);
void process_exiting(void);
