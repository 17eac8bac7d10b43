#include "preload/entry/go.h"

#include "preload/base/loaded.h"
#include "preload/base/process.h"
#include "preload/entry/entry.h"
#include "preload/entry/retreat.h"
#include "preload/state/config.h"

#include <linux/audit.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <string.h>
#include <sys/prctl.h>

/* Either may have been left out of a build, but seldom both. */
#define GO_NOTE_OWNER "Go"
#define GO_SYMBOL "_cgo_topofstack"

#ifdef __aarch64__
#define OWN_AUDIT_ARCH AUDIT_ARCH_AARCH64
#else
#define OWN_AUDIT_ARCH AUDIT_ARCH_X86_64
#endif

enum {
    GO_OBJECTS_MAX = 16,
    SOCKET_TYPE_MASK = 0xF,
};

struct range {
    uint64_t first;
    uint64_t last;
};

struct search {
    size_t count;
    struct range code[GO_OBJECTS_MAX];
};

static bool has_go_note(const char *notes, size_t size, size_t alignment)
{
    size_t mask = alignment == 8 ? 7 : 3;

    for (size_t at = 0; at + sizeof(ElfW(Nhdr)) + sizeof GO_NOTE_OWNER <= size;) {
        const ElfW(Nhdr) *note = (const void *)(notes + at);

        if (note->n_namesz >= sizeof GO_NOTE_OWNER &&
            memcmp(note + 1, GO_NOTE_OWNER, sizeof GO_NOTE_OWNER) == 0)
            return true;
        at = (at + sizeof *note + note->n_namesz + mask) & ~mask;
        at = (at + note->n_descsz + mask) & ~mask;
    }
    return false;
}

static bool is_mapped(const struct dl_phdr_info *object, const ElfW(Phdr) * part)
{
    for (const ElfW(Phdr) *at = object->dlpi_phdr; at < object->dlpi_phdr + object->dlpi_phnum;
         at++)
        if (at->p_type == PT_LOAD && (at->p_flags & PF_R) && part->p_vaddr >= at->p_vaddr &&
            part->p_vaddr + part->p_memsz <= at->p_vaddr + at->p_memsz)
            return true;
    return false;
}

static int examine(struct dl_phdr_info *object, size_t size, void *context)
{
    struct search *search = context;
    struct range code = {UINT64_MAX, 0};
    bool is_go = false;

    (void)size;
    for (size_t i = 0; i < object->dlpi_phnum; i++) {
        const ElfW(Phdr) *segment = &object->dlpi_phdr[i];
        uintptr_t start = object->dlpi_addr + segment->p_vaddr;
        struct link_map map = {.l_addr = object->dlpi_addr, .l_ld = (void *)start};

        if (segment->p_type == PT_NOTE && is_mapped(object, segment))
            is_go |= has_go_note((const char *)start, segment->p_memsz, segment->p_align);
        if (segment->p_type == PT_DYNAMIC)
            is_go |= loaded_defines(&map, GO_SYMBOL);
        if (segment->p_type == PT_LOAD && (segment->p_flags & PF_X))
            code = (struct range){size_min(code.first, start), start + segment->p_memsz};
    }
    if (is_go)
        search->code[search->count++] = code;
    return search->count == GO_OBJECTS_MAX;
}

#define LOAD(member, offset)                                                                       \
    BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, member) + (offset))
#define JUMP(test, value, if_so, if_not) BPF_JUMP(BPF_JMP | (test) | BPF_K, value, if_so, if_not)
#define ALLOW BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)

/* The kernel refuses a TCP socket to code in this range, which has one upper half. */
static void install_filter(struct range code)
{
    struct sock_filter steps[] = {
        LOAD(arch, 0),
        JUMP(BPF_JEQ, OWN_AUDIT_ARCH, 0, 14),
        LOAD(nr, 0),
        JUMP(BPF_JEQ, SYS_socket, 0, 12),
        LOAD(instruction_pointer, sizeof(uint32_t)),
        JUMP(BPF_JEQ, (uint32_t)(code.first >> 32), 0, 10),
        LOAD(instruction_pointer, 0),
        JUMP(BPF_JGE, (uint32_t)code.first, 0, 8),
        JUMP(BPF_JGT, (uint32_t)code.last, 7, 0),
        LOAD(args[0], 0),
        JUMP(BPF_JEQ, AF_INET, 1, 0),
        JUMP(BPF_JEQ, AF_INET6, 0, 4),
        LOAD(args[1], 0),
        BPF_STMT(BPF_ALU | BPF_AND | BPF_K, SOCKET_TYPE_MASK),
        JUMP(BPF_JEQ, SOCK_STREAM, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPROTONOSUPPORT),
        ALLOW,
    };
    struct sock_fprog filter = {sizeof steps / sizeof *steps, steps};
    int flags = SECCOMP_FILTER_FLAG_TSYNC | SECCOMP_FILTER_FLAG_SPEC_ALLOW;

    if (kernel(seccomp, SECCOMP_SET_MODE_FILTER, flags, &filter) == -EACCES &&
        kernel(prctl, PR_SET_NO_NEW_PRIVS, 1) == 0)
        kernel(seccomp, SECCOMP_SET_MODE_FILTER, flags, &filter);
}

/* We cannot make Go's connections what the user has required, but we can keep it from any. */
static void forbid_tcp(struct range code)
{
    uint64_t boundary = code.first | UINT32_MAX;

    if (code.last > boundary)
        install_filter((struct range){boundary + 1, code.last});
    install_filter((struct range){code.first, size_min(code.last, boundary)});
}

static void look_for_go(void)
{
    static _Atomic size_t known; /* Go is never unloaded, so new ones come last */
    struct search search = {0};

    REAL(dl_iterate_phdr)(examine, &search);
    for (size_t i = atomic_exchange(&known, search.count); i < search.count; i++) {
        retreat(REASON_GO_RUNTIME);
        if (settings_forbid_fallback(&settings) && !process_is_sandboxed())
            forbid_tcp(search.code[i]);
    }
}

__attribute__((constructor(START_GO))) static void load(void)
{
    if (!library_is_spare)
        look_for_go();
}

void go_notice_handler(int number, const struct sigaction *action)
{
    if (number == SIGPIPE && action && (action->sa_flags & SA_ONSTACK) &&
        action->sa_handler != SIG_DFL && action->sa_handler != SIG_IGN)
        look_for_go();
}
