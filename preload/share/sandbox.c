#include "preload/share/sandbox.h"

#include "preload/base/process.h"
#include "preload/share/channel.h"

#include <linux/audit.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/syscall.h>

#if defined(__x86_64__)
#define ARCHITECTURE AUDIT_ARCH_X86_64
#elif defined(__aarch64__)
#define ARCHITECTURE AUDIT_ARCH_AARCH64
#else
#define ARCHITECTURE 0 /* matches no filter, so all count as strict */
#endif

/* What the accumulator may hold at an instruction. None, if that is not reached. */
enum holds {
    HOLDS_NUMBER = 1 << 0,
    HOLDS_ARCHITECTURE = 1 << 1,
    HOLDS_ANYTHING = 1 << 2,
};

static const uint32_t calls[] = {
    SYS_bind,       SYS_close,     SYS_dup3,       SYS_fcntl,        SYS_fstat,     SYS_ftruncate,
    SYS_futex,      SYS_geteuid,   SYS_getpid,     SYS_getpeername,  SYS_getrandom, SYS_getsockname,
    SYS_getsockopt, SYS_lseek,     SYS_mmap,       SYS_memfd_create, SYS_munmap,    SYS_ppoll,
    SYS_pread64,    SYS_prlimit64, SYS_pwrite64,   SYS_recvfrom,     SYS_recvmsg,   SYS_sendmsg,
    SYS_setsockopt, SYS_socket,    SYS_socketpair, SYS_madvise,
};

static _Atomic bool inspected;
static _Atomic bool strict;

static bool is_fatal(struct sock_filter step)
{
    uint32_t action = step.k & SECCOMP_RET_ACTION_FULL;

    return BPF_RVAL(step.code) != BPF_K || action == SECCOMP_RET_KILL_PROCESS ||
           action == SECCOMP_RET_KILL_THREAD || action == SECCOMP_RET_TRAP;
}

static bool is_true(struct sock_filter step, uint32_t value)
{
    switch (BPF_OP(step.code)) {
    case BPF_JEQ:
        return value == step.k;
    case BPF_JGT:
        return value > step.k;
    case BPF_JGE:
        return value >= step.k;
    default:
        return value & step.k;
    }
}

static uint8_t after(struct sock_filter step)
{
    if (step.code != (BPF_LD | BPF_W | BPF_ABS))
        return HOLDS_ANYTHING;
    return step.k == offsetof(struct seccomp_data, nr)     ? HOLDS_NUMBER
           : step.k == offsetof(struct seccomp_data, arch) ? HOLDS_ARCHITECTURE
                                                           : HOLDS_ANYTHING;
}

/* Whatever its arguments. Jumps go only forwards, so one pass finds all that can be reached. */
static bool spares(const struct sock_fprog *filter, uint32_t call)
{
    uint8_t holds[BPF_MAXINSNS + UINT8_MAX + 1] = {HOLDS_ANYTHING};

    for (size_t at = 0; at < filter->len; at++) {
        struct sock_filter step = filter->filter[at];
        uint8_t now = holds[at];
        uint8_t *next = holds + at + 1;

        if (!now)
            continue;
        if (BPF_CLASS(step.code) == BPF_RET) {
            if (is_fatal(step))
                return false;
        } else if (BPF_CLASS(step.code) != BPF_JMP) {
            *next |= after(step);
        } else if (BPF_OP(step.code) == BPF_JA) {
            next[step.k < filter->len - at ? step.k : 0] |= now;
        } else if (BPF_SRC(step.code) == BPF_K &&
                   (now == HOLDS_NUMBER || now == HOLDS_ARCHITECTURE)) {
            next[is_true(step, now == HOLDS_NUMBER ? call : ARCHITECTURE) ? step.jt : step.jf] |=
                now;
        } else {
            next[step.jt] |= now;
            next[step.jf] |= now;
        }
    }
    return true;
}

void sandbox_inspect(const struct sock_fprog *filter)
{
    if (!filter || !filter->filter || filter->len > BPF_MAXINSNS)
        return;

    bool allowed = sandbox_allows_passing();
    for (size_t i = 0; i < sizeof calls / sizeof *calls && !strict; i++)
        strict = !spares(filter, calls[i]);
    inspected = true;
    if (allowed && strict)
        channels_retract();
}

bool sandbox_allows_passing(void)
{
    return !process_is_sandboxed() || (inspected && !strict);
}
