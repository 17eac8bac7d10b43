#include "preload/base/lock.h"

#include "preload/base/real.h"
#include "preload/base/signals.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static THREAD_LOCAL unsigned lock_depth;

void process_lock(void)
{
    signals_hold();
    if (lock_depth++ == 0)
        pthread_mutex_lock(&mutex);
}

void process_unlock(void)
{
    if (--lock_depth == 0)
        pthread_mutex_unlock(&mutex);
    signals_release();
}

void shared_lock_init(pthread_mutex_t *lock)
{
    pthread_mutexattr_t attributes;

    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(lock, &attributes);
}

bool shared_lock(pthread_mutex_t *lock)
{
    signals_hold();
    if (pthread_mutex_lock(lock) != EOWNERDEAD)
        return true;
    pthread_mutex_consistent(lock);
    return false;
}

void shared_unlock(pthread_mutex_t *lock)
{
    pthread_mutex_unlock(lock);
    signals_release();
}
