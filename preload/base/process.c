#include "preload/base/process.h"

#include "preload/base/real.h"

static pid_t pid;
static _Atomic unsigned generation;
static _Atomic bool sandboxed;
static _Atomic bool exiting;

void process_begin(void)
{
    pid = (pid_t)kernel(getpid, 0);
}

pid_t process_id(void)
{
    return pid;
}

bool process_is_vfork_child(void)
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

bool process_is_exiting(void)
{
    return exiting;
}

void process_exiting(void)
{
    exiting = true;
}
