/*
 * This process, and the library's locks.
 *
 * No lock is held across a wait for the network, and signals are put off while one is. A socket's
 * locks come before the process lock, and its receiver's before its sender's.
 */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <sys/types.h>

/* Guards the descriptor table, the pools and all lists. It nests, for other fork handlers. */
void process_lock(void);
void process_unlock(void);

void shared_lock_init(pthread_mutex_t *lock);

/* False if its last holder died with it, though it is ours all the same. */
bool shared_lock(pthread_mutex_t *lock);
void shared_unlock(pthread_mutex_t *lock);

/* At start-up, and in the child of fork. */
void process_begin(void);
pid_t process_id(void);

/* Whether this is the child of vfork: our memory, with descriptors of its own. */
bool process_is_borrowed(void);

/* Goes up at each fork, on both sides. What was made in an earlier generation may be shared. */
unsigned process_generation(void);
void process_forking(void);

/* Once the program has put on a seccomp filter, we keep to calls like its own. */
bool process_is_sandboxed(void);
void process_enter_sandbox(void);
