/*
 * The two ways down from the library.
 *
 * REAL(name) is the function that we stand in front of, for calls that pass through.
 *
 * kernel(name, ...) is for the library's own work. It is a bare system call: it is no cancellation
 * point, leaves errno alone, and returns -errno on failure, as does every function of ours that
 * can fail.
 */
#pragma once

#include <dlfcn.h>
#include <errno.h>
#include <stdatomic.h>
#include <sys/syscall.h>
#include <sys/types.h>

/* Marks an entry point. Everything else is hidden. */
#define EXPORT __attribute__((visibility("default")))

/* Safe in signal handlers: this model never allocates. */
#define THREAD_LOCAL _Thread_local __attribute__((tls_model("initial-exec")))

struct real_call {
    void *_Atomic address;
    const char *name;
};

/* Each use adds to a section that real_resolve_all walks, so dlsym never runs in a handler. */
#define REAL(name)                                                                                 \
    ({                                                                                             \
        static struct real_call call_                                                              \
            __attribute__((section("real_calls"), used, aligned(16))) = {NULL, #name};             \
        void *address_ = atomic_load_explicit(&call_.address, memory_order_relaxed);               \
        (__typeof__(&(name)))(address_ ? address_ : real_resolve(&call_));                         \
    })

/* For a call that this libc lacks, it gives a function that fails with ENOSYS. */
__attribute__((returns_nonnull, cold, noinline)) void *real_resolve(struct real_call *call);
void real_resolve_all(void);

/* From now on REAL is this object's own function. With NULL, it is the next one after ours. */
struct link_map;
void real_resolve_in(const struct link_map *libc);

#define kernel(name, ...) kernel_call(SYS_##name, KERNEL_ARGUMENTS(__VA_ARGS__, 0, 0, 0, 0, 0, 0))
#define KERNEL_ARGUMENTS(a, b, c, d, e, f, ...)                                                    \
    (long)(a), (long)(b), (long)(c), (long)(d), (long)(e), (long)(f)

/* The analyzer cannot see that assembly fills a buffer. */
#if defined(__x86_64__) && !defined(__clang_analyzer__)
#define KERNEL_CALL_IS_IN_LINE
/* In line, because each return that follows a system call is mispredicted. */
static inline long kernel_call(long number, long a, long b, long c, long d, long e, long f)
{
    register long r10 __asm__("r10") = d;
    register long r8 __asm__("r8") = e;
    register long r9 __asm__("r9") = f;

    __asm__ volatile("syscall"
                     : "+a"(number)
                     : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
                     : "rcx", "r11", "memory");
    return number;
}
#else
long kernel_call(long number, long a, long b, long c, long d, long e, long f);
#endif

/* Makes a libc call, and gives its result in the manner of kernel(). */
#define CAUGHT(call)                                                                               \
    ({                                                                                             \
        int saved_ = errno;                                                                        \
        long result_ = (call);                                                                     \
        if (result_ < 0)                                                                           \
            result_ = -errno;                                                                      \
        errno = saved_;                                                                            \
        result_;                                                                                   \
    })

enum {
    PASS = -4096, /* in place of -errno: this call is the kernel's after all */
};

/* Gives a result in the manner of libc. */
static inline ssize_t to_libc(ssize_t result)
{
    if (result >= 0)
        return result;
    errno = (int)-result;
    return -1;
}

/* The result of `ours` for the program, or that of `theirs` if it is PASS. */
#define OR_PASS(ours, theirs)                                                                      \
    ({                                                                                             \
        ssize_t ours_ = (ours);                                                                    \
        ours_ == PASS ? (theirs) : (__typeof__(theirs))to_libc(ours_);                             \
    })
