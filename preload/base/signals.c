#include "preload/base/signals.h"

#include "preload/base/process.h"
#include "preload/base/real.h"

#include <stdint.h>
#include <ucontext.h>

typedef void handler_function(int, siginfo_t *, void *);

static struct {
    handler_function *_Atomic function;
    _Atomic bool takes_info;
} handlers[NSIG];

static _Atomic bool catches_synchronous;

static THREAD_LOCAL struct {
    volatile unsigned depth;
    volatile uint64_t blocked; /* by us, until the depth is back to 0 */
    volatile unsigned handled;
    volatile int latest;
    struct msghdr *volatile sleeping; /* in signals_receive */
} thread;

static uint64_t bit(int number)
{
    return 1ULL << (number - 1);
}

/* These cannot be put off, and runtimes that catch them look at the stack. */
static uint64_t synchronous(void)
{
    return bit(SIGSEGV) | bit(SIGBUS) | bit(SIGFPE) | bit(SIGILL) | bit(SIGTRAP) | bit(SIGSYS) |
           bit(SIGABRT);
}

static uint64_t change_mask(int how, uint64_t mask)
{
    uint64_t old = 0;

    kernel(rt_sigprocmask, how, &mask, &old, sizeof(uint64_t));
    return old;
}

static handler_function trampoline;

/* Sends the signal to this thread again, blocked. */
static bool put_off(int number, siginfo_t *info, ucontext_t *context)
{
    struct sigaction action;

    change_mask(SIG_BLOCK, bit(number));
    if (kernel(rt_tgsigqueueinfo, kernel(getpid, 0), kernel(gettid, 0), number, info) < 0)
        return false;
    sigaddset(&context->uc_sigmask, number);
    thread.blocked |= bit(number);
    /* The kernel reads the message each time that it starts the call, and will refuse this. */
    if (thread.sleeping)
        thread.sleeping->msg_iovlen = SIZE_MAX;

    REAL(sigaction)(number, NULL, &action);
    if ((action.sa_flags & SA_RESETHAND) && action.sa_handler == SIG_DFL) {
        action.sa_sigaction = trampoline;
        REAL(sigaction)(number, &action, NULL);
    }
    return true;
}

static void trampoline(int number, siginfo_t *info, void *context)
{
    if (thread.depth > 0 && put_off(number, info, context))
        return;

    /* What the handler unblocked, its return would block again. */
    uint64_t blocked = thread.blocked;
    thread.blocked = 0;
    thread.handled++;
    thread.latest = number;
    /* The kernel, too, passes three arguments to either kind of handler. */
    handlers[number].function(number, info, context);
    thread.latest = number;
    thread.blocked = blocked;
}

void signals_hold(void)
{
    /* A sandbox may forbid sending a signal again, so there it is blocked beforehand. */
    if (process_is_sandboxed() && thread.depth == 0)
        thread.blocked |= ~change_mask(SIG_BLOCK, ~synchronous()) & ~synchronous();
    thread.depth++;
    atomic_signal_fence(memory_order_seq_cst);
}

void signals_release(void)
{
    atomic_signal_fence(memory_order_seq_cst);
    if (--thread.depth > 0 || !thread.blocked)
        return;

    uint64_t blocked = thread.blocked;
    thread.blocked = 0;
    change_mask(SIG_UNBLOCK, blocked);
}

bool signals_hold_all(void)
{
    return !catches_synchronous;
}

ssize_t signals_receive(int fd, struct msghdr *message)
{
    thread.sleeping = message;
    ssize_t result = thread.blocked ? -EINTR : kernel(recvmsg, fd, message, 0);
    thread.sleeping = NULL;
    return result == -EMSGSIZE ? -EINTR : result;
}

void signals_raise_pipe(int send_flags)
{
    if (!(send_flags & MSG_NOSIGNAL) && !process_is_sandboxed())
        kernel(tgkill, process_id(), kernel(gettid, 0), SIGPIPE);
}

unsigned signals_handled(void)
{
    return thread.handled;
}

bool signals_restart(void)
{
    struct sigaction action = {0};

    REAL(sigaction)(thread.latest, NULL, &action);
    return action.sa_flags & SA_RESTART;
}

static bool is_bare_handler(const struct sigaction *action)
{
    return action->sa_handler != SIG_DFL && action->sa_handler != SIG_IGN &&
           action->sa_sigaction != trampoline;
}

int signals_change(int number, const struct sigaction *action, struct sigaction *old)
{
    if (number < 1 || number >= NSIG)
        return -EINVAL;

    handler_function *old_function = handlers[number].function;
    bool old_takes_info = handlers[number].takes_info;
    struct sigaction wrapped;

    /* The child of vfork shares our table, but has handlers of its own. */
    bool handles = action && is_bare_handler(action) && !process_is_vfork_child();
    if (handles && (bit(number) & synchronous())) {
        catches_synchronous = true;
    } else if (handles) {
        handlers[number].function = action->sa_sigaction;
        handlers[number].takes_info = action->sa_flags & SA_SIGINFO;
        wrapped = *action;
        wrapped.sa_sigaction = trampoline;
        wrapped.sa_flags |= SA_SIGINFO;
        action = &wrapped;
    }

    int result = (int)CAUGHT(REAL(sigaction)(number, action, old));
    if (result == 0 && old && old->sa_sigaction == trampoline) {
        old->sa_sigaction = old_function;
        old->sa_flags &= old_takes_info ? ~0 : ~SA_SIGINFO;
    }
    return result;
}

sighandler_t signals_adopt(int number, sighandler_t old)
{
    struct sigaction previous = {.sa_handler = old};
    struct sigaction action;

    if (old == SIG_ERR)
        return old;
    if (previous.sa_sigaction == trampoline)
        previous.sa_sigaction = handlers[number].function;
    if (REAL(sigaction)(number, NULL, &action) == 0 && is_bare_handler(&action))
        signals_change(number, &action, NULL);
    return previous.sa_handler;
}
