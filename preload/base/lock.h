/*
 * The library's locks.
 *
 * No lock is held across a wait for the network, and signals are put off while one is. A socket's
 * locks come before the process lock, and its receiver's before its sender's.
 */
#pragma once

#include <pthread.h>
#include <stdbool.h>

/* Guards the descriptor table, the pools and all lists. It nests, for other fork handlers. */
void process_lock(void);
void process_unlock(void);
void shared_lock_init(pthread_mutex_t *lock);

/* False if its last holder died with it, though it is ours all the same. */
bool shared_lock(pthread_mutex_t *lock);
void shared_unlock(pthread_mutex_t *lock);
