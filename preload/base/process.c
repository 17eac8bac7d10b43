#include "preload/base/process.h"

#include "preload/base/real.h"
#include "preload/base/signals.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static THREAD_LOCAL unsigned lock_depth;
static pid_t pid;
static _Atomic unsigned generation;
static _Atomic bool sandboxed;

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

void process_begin(void)
{
    pid = (pid_t)kernel(getpid, 0);
}

pid_t process_id(void)
{
    return pid;
}

bool process_is_borrowed(void)
{
    return pid != 0 && kernel(getpid, 0) != pid;
}

unsigned process_generation(void)
{
    return generation;
}

void process_forking(void)
{
    generation++;
}

bool process_is_sandboxed(void)
{
    return sandboxed;
}

void process_enter_sandbox(void)
{
    sandboxed = true;
}
