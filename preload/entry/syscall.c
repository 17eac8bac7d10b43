/* The ways round libc's wrappers: syscall, clone, io_uring and sandboxes. */
#include "preload/base/process.h"
#include "preload/base/sys.h"
#include "preload/entry/entry.h"
#include "preload/entry/flags.h"
#include "preload/library.h"
#include "preload/open/direct.h"
#include "preload/ready/poll.h"
#include "preload/share/sandbox.h"
#include "preload/state/config.h"

#include <fcntl.h>
#include <linux/aio_abi.h>
#include <linux/sched.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <sched.h>
#include <stdarg.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/pidfd.h>
#include <sys/prctl.h>
#include <sys/sendfile.h>
#include <sys/uio.h>
#include <unistd.h>

enum {
    ARGUMENT_COUNT = 6,
};

/* Little-endian, so each member reads the low end of the register. */
union argument {
    long number;
    int integer;
    size_t size;
    unsigned bits;
    void *pointer;
};

EXPORT int io_uring_setup(unsigned entries, void *parameters);
EXPORT int io_uring_queue_init(unsigned entries, void *ring, unsigned flags);
EXPORT int io_uring_queue_init_params(unsigned entries, void *ring, void *parameters);
EXPORT int io_uring_queue_init_mem(unsigned entries, void *ring, void *parameters, void *memory,
                                   size_t size);

/* A ring would carry frames to the program. Told that there is none, programs use system calls. */
static bool refuses_rings(void)
{
    library_start();
    return settings.mode != INSPACE_MODE_OFF || settings_forbid_fallback(&settings);
}

int io_uring_setup(unsigned entries, void *parameters)
{
    return refuses_rings() ? -ENOSYS : (int)kernel(io_uring_setup, entries, parameters);
}

/* liburing makes its system calls itself. It may be loaded late, so these are found late. */
#define INIT_RING(name, ...)                                                                       \
    ({                                                                                             \
        __typeof__(&(name)) init_ = refuses_rings() ? NULL : dlsym(RTLD_NEXT, #name);              \
        init_ ? init_(__VA_ARGS__) : -ENOSYS;                                                      \
    })

int io_uring_queue_init(unsigned entries, void *ring, unsigned flags)
{
    return INIT_RING(io_uring_queue_init, entries, ring, flags);
}

int io_uring_queue_init_params(unsigned entries, void *ring, void *parameters)
{
    return INIT_RING(io_uring_queue_init_params, entries, ring, parameters);
}

int io_uring_queue_init_mem(unsigned entries, void *ring, void *parameters, void *memory,
                            size_t size)
{
    return INIT_RING(io_uring_queue_init_mem, entries, ring, parameters, memory, size);
}

static long noting_sandbox(bool installs_filter, long result)
{
    if (installs_filter && result >= 0)
        process_enter_sandbox();
    return result;
}

static void collect(union argument *out, int count, va_list list)
{
    for (int i = 0; i < count; i++)
        out[i].number = va_arg(list, long);
}

EXPORT int prctl(int option, ...)
{
    union argument a[4];
    va_list list;

    va_start(list, option);
    collect(a, 4, list);
    va_end(list);
    if (option == PR_SET_SECCOMP && a[0].number == SECCOMP_MODE_FILTER)
        sandbox_inspect(a[1].pointer);
    return (int)noting_sandbox(
        option == PR_SET_SECCOMP,
        REAL(prctl)(option, a[0].number, a[1].number, a[2].number, a[3].number));
}

static long on_socket(long number, const union argument *a)
{
    int fd = a[0].integer;

    switch (number) {
    case SYS_read:
        return read(fd, a[1].pointer, a[2].size);
    case SYS_write:
        return write(fd, a[1].pointer, a[2].size);
    case SYS_readv:
        return readv(fd, a[1].pointer, a[2].integer);
    case SYS_writev:
        return writev(fd, a[1].pointer, a[2].integer);
    case SYS_preadv2:
        return preadv2(fd, a[1].pointer, a[2].integer, a[3].number, a[5].integer);
    case SYS_pwritev2:
        return pwritev2(fd, a[1].pointer, a[2].integer, a[3].number, a[5].integer);
    case SYS_recvfrom:
        return recvfrom(fd, a[1].pointer, a[2].size, a[3].integer, a[4].pointer, a[5].pointer);
    case SYS_sendto:
        return sendto(fd, a[1].pointer, a[2].size, a[3].integer, a[4].pointer, a[5].bits);
    case SYS_listen:
        return listen(fd, a[1].integer);
    case SYS_shutdown:
        return shutdown(fd, a[1].integer);
    case SYS_getsockname:
        return getsockname(fd, a[1].pointer, a[2].pointer);
    case SYS_getpeername:
        return getpeername(fd, a[1].pointer, a[2].pointer);
    case SYS_setsockopt:
        return setsockopt(fd, a[1].integer, a[2].integer, a[3].pointer, a[4].bits);
    case SYS_getsockopt:
        return getsockopt(fd, a[1].integer, a[2].integer, a[3].pointer, a[4].pointer);
    case SYS_ioctl:
        return ioctl(fd, a[1].size, a[2].pointer);
    default:
        return PASS;
    }
}

static long on_any_descriptor(long number, const union argument *a)
{
    int fd = a[0].integer;

    switch (number) {
    case SYS_socket:
        return socket(fd, a[1].integer, a[2].integer);
    case SYS_socketpair:
        return socketpair(fd, a[1].integer, a[2].integer, a[3].pointer);
    case SYS_connect:
        return connect(fd, a[1].pointer, a[2].bits);
    case SYS_accept:
        return accept(fd, a[1].pointer, a[2].pointer);
    case SYS_accept4:
        return accept4(fd, a[1].pointer, a[2].pointer, a[3].integer);
    case SYS_recvmsg:
        return recvmsg(fd, a[1].pointer, a[2].integer);
    case SYS_sendmsg:
        return sendmsg(fd, a[1].pointer, a[2].integer);
    case SYS_recvmmsg:
        return recvmmsg(fd, a[1].pointer, a[2].bits, a[3].integer, a[4].pointer);
    case SYS_sendmmsg:
        return sendmmsg(fd, a[1].pointer, a[2].bits, a[3].integer);
    case SYS_sendfile:
        return sendfile(fd, a[1].integer, a[2].pointer, a[3].size);
    case SYS_splice:
        return splice(fd, a[1].pointer, a[2].integer, a[3].pointer, a[4].size, a[5].bits);
    case SYS_close:
        return close(fd);
    case SYS_close_range:
        return close_range(a[0].bits, a[1].bits, a[2].integer);
    case SYS_dup:
        return dup(fd);
    case SYS_pidfd_getfd:
        return pidfd_getfd(fd, a[1].integer, a[2].bits);
    case SYS_dup3:
        return dup3(fd, a[1].integer, a[2].integer);
    case SYS_fcntl:
        return fcntl(fd, a[1].integer, a[2].pointer);
#ifdef SYS_dup2
    case SYS_dup2:
        return dup2(fd, a[1].integer);
#endif
    default:
        return PASS;
    }
}

static long forking(long number, const union argument *a)
{
    library_forking();
    return library_forked((pid_t)REAL(syscall)(number, a[0].number, a[1].number, a[2].number,
                                               a[3].number, a[4].number));
}

static bool is_fork(uint64_t flags)
{
    return !(flags & (CLONE_VM | CLONE_FILES));
}

struct clone_start {
    int (*function)(void *);
    void *argument;
};

static int start_clone(void *data)
{
    const struct clone_start *start = data;

    library_forked(0);
    return start->function(start->argument);
}

EXPORT int clone(int (*function)(void *), void *stack, int flags, void *argument, ...)
{
    struct clone_start start = {function, argument};
    union argument a[3];
    va_list list;

    va_start(list, argument);
    collect(a, 3, list);
    va_end(list);
    if (!is_fork((unsigned)flags) || !function)
        return REAL(clone)(function, stack, flags, argument, a[0].pointer, a[1].pointer,
                           a[2].pointer);
    library_forking();
    return library_forked(
        REAL(clone)(start_clone, stack, flags, &start, a[0].pointer, a[1].pointer, a[2].pointer));
}
EXPORT_ALIAS(__clone, clone);

static long starting(long number, const union argument *a)
{
    switch (number) {
    case SYS_execve:
        return execve(a[0].pointer, a[1].pointer, a[2].pointer);
    case SYS_execveat:
        return execveat(a[0].integer, a[1].pointer, a[2].pointer, a[3].pointer, a[4].integer);
    case SYS_clone:
        return is_fork(a[0].size) && !a[1].pointer ? forking(number, a) : PASS;
    case SYS_clone3: {
        const struct clone_args *args = a[1].size >= CLONE_ARGS_SIZE_VER0 ? a[0].pointer : NULL;

        return args && is_fork(args->flags) && !args->stack ? forking(number, a) : PASS;
    }
#ifdef SYS_fork
    case SYS_fork:
        return forking(number, a);
#endif
    default:
        return PASS;
    }
}

/* The kernel refuses a signal mask of any size but its own. */
static bool is_mask(const union argument pointer_and_size[2])
{
    return !pointer_and_size[0].pointer || pointer_and_size[1].size == sizeof(uint64_t);
}

/* Unlike libc's functions, these two system calls leave in the timeout what is left of it. */
static long counting_down(long number, const union argument *a)
{
    static const union argument no_mask[2];
    const union argument *mask = number == SYS_ppoll ? &a[3] : a[5].pointer ?: no_mask;
    struct timespec *timeout = number == SYS_ppoll ? a[2].pointer : a[4].pointer;
    fd_set *const sets[] = {a[1].pointer, a[2].pointer, a[3].pointer};
    bool ours = number == SYS_ppoll ? poll_needs_us(a[0].pointer, a[1].bits)
                                    : select_needs_us(a[0].integer, sets);

    if (!ours || !is_mask(mask) || !timeout_is_valid(timeout))
        return PASS;

    int64_t deadline = deadline_after(timeout);
    int result = number == SYS_ppoll ? poll_ours(a[0].pointer, a[1].bits, deadline, mask->pointer)
                                     : select_ours(a[0].integer, sets, deadline, mask->pointer);
    if (timeout && deadline != NEVER)
        *timeout = time_until(deadline);
    return to_libc(result);
}

static long waiting(long number, const union argument *a)
{
    int fd = a[0].integer;

    if ((number == SYS_epoll_pwait || number == SYS_epoll_pwait2) && !is_mask(&a[4]))
        return PASS;
    switch (number) {
    case SYS_ppoll:
    case SYS_pselect6:
        return counting_down(number, a);
    case SYS_epoll_create1:
        return epoll_create1(fd);
    case SYS_epoll_ctl:
        return epoll_ctl(fd, a[1].integer, a[2].integer, a[3].pointer);
    case SYS_epoll_pwait:
        return epoll_pwait(fd, a[1].pointer, a[2].integer, a[3].integer, a[4].pointer);
    case SYS_epoll_pwait2:
        return epoll_pwait2(fd, a[1].pointer, a[2].integer, a[3].pointer, a[4].pointer);
#ifdef SYS_poll /* and the others that newer architectures lack */
    case SYS_poll:
        return poll(a[0].pointer, a[1].bits, a[2].integer);
    case SYS_select:
        return select(fd, a[1].pointer, a[2].pointer, a[3].pointer, a[4].pointer);
    case SYS_epoll_create:
        return epoll_create(fd);
    case SYS_epoll_wait:
        return epoll_wait(fd, a[1].pointer, a[2].integer, a[3].integer);
#endif
    default:
        return PASS;
    }
}

/* Linux AIO would carry frames. As with any bad request, those before it are submitted. */
static long submitting(const union argument *a)
{
    struct iocb *const *requests = a[2].pointer;

    for (long i = 0; requests && i < a[1].number && requests[i]; i++)
        if (requests[i]->aio_lio_opcode != IOCB_CMD_POLL &&
            table_intercepts((int)requests[i]->aio_fildes))
            return to_libc(i == 0 ? -EOPNOTSUPP : kernel(io_submit, a[0].number, i, requests));
    return PASS;
}

EXPORT long syscall(long number, ...)
{
    union argument a[ARGUMENT_COUNT];
    va_list list;

    va_start(list, number);
    collect(a, ARGUMENT_COUNT, list);
    va_end(list);
    if (number == SYS_io_uring_setup && refuses_rings())
        return to_libc(-ENOSYS);

    /* With MSG_FASTOPEN these connect, which may be forbidden even to a socket that is not ours. */
    bool may_connect = (number == SYS_sendto || number == SYS_sendmmsg ? a[3].integer
                        : number == SYS_sendmsg                        ? a[2].integer
                                                                       : 0) &
                       MSG_FASTOPEN;
    long result =
        may_connect || table_kind(a[0].integer) == OBJECT_SOCKET ? on_socket(number, a) : PASS;
    if (result == PASS)
        result = on_any_descriptor(number, a);
    if (result == PASS)
        result = waiting(number, a);
    if (result == PASS)
        result = number == SYS_io_submit ? submitting(a) : starting(number, a);
    if (result != PASS)
        return result;

    if (number == SYS_landlock_restrict_self)
        direct_forget();

    bool installs_filter = (number == SYS_seccomp && a[0].bits <= SECCOMP_SET_MODE_FILTER) ||
                           (number == SYS_prctl && a[0].integer == PR_SET_SECCOMP);
    if (installs_filter &&
        (number == SYS_prctl ? a[1].number == SECCOMP_MODE_FILTER : a[0].bits != 0))
        sandbox_inspect(a[2].pointer);
    return noting_sandbox(installs_filter,
                          REAL(syscall)(number, a[0].number, a[1].number, a[2].number, a[3].number,
                                        a[4].number, a[5].number));
}
