#include "wrap/executable.h"

#include <link.h>
#include <string.h>
#include <sys/stat.h>

typedef ElfW(Ehdr) file_header;
typedef ElfW(Phdr) segment_header;
typedef ElfW(Shdr) section_header;
typedef ElfW(Dyn) dynamic_entry;

/* The linker's name for the header of the file that this code is in: our own architecture. */
extern const file_header own_header __asm__("__ehdr_start") __attribute__((visibility("hidden")));

enum {
    SCRIPT_DEPTH_MAX = 5, /* the kernel's */
    SEGMENTS_MAX = 128,
    DYNAMIC_ENTRIES_MAX = 256,
    SECTION_NAMES_MAX = 4096,
};

static ssize_t read_some(const struct executable_host *host, void *buffer, size_t size,
                         uint64_t offset)
{
    return offset > (uint64_t)INT64_MAX - size ? 0
                                               : host->read(host->context, buffer, size, offset);
}

static bool read_all(const struct executable_host *host, void *buffer, size_t size, uint64_t offset)
{
    return read_some(host, buffer, size, offset) == (ssize_t)size;
}

/* Whether `text` occurs in `size` octets of the file from `offset`. */
static bool range_contains(const struct executable_host *host, uint64_t offset, size_t size,
                           const char *text)
{
    char window[512];
    size_t length = strlen(text);

    for (size_t at = 0; at < size; at += sizeof window - length) {
        size_t wanted = size - at < sizeof window ? size - at : sizeof window;
        ssize_t got = read_some(host, window, wanted, offset + at);

        if (got <= 0)
            return false;
        if (memmem(window, (size_t)got, text, length))
            return true;
    }
    return false;
}

static bool is_go(const struct executable_host *host, const file_header *elf)
{
    section_header names;

    if (elf->e_shoff == 0 ||
        !read_all(host, &names, sizeof names, elf->e_shoff + elf->e_shstrndx * sizeof names))
        return false;
    size_t size = names.sh_size < SECTION_NAMES_MAX ? names.sh_size : SECTION_NAMES_MAX;
    return range_contains(host, names.sh_offset, size, ".go.buildinfo") ||
           range_contains(host, names.sh_offset, size, ".gopclntab");
}

static bool find_segment(const struct executable_host *host, const file_header *elf, uint32_t type,
                         segment_header *out)
{
    for (size_t i = 0; i < elf->e_phnum && i < SEGMENTS_MAX; i++) {
        if (!read_all(host, out, sizeof *out, elf->e_phoff + i * sizeof *out))
            return false;
        if (out->p_type == type)
            return true;
    }
    return false;
}

/* ld.so, run as a program, differs from a static PIE by having a library's name. */
static bool is_loader(const struct executable_host *host, const file_header *elf)
{
    segment_header dynamic;
    dynamic_entry entry;

    if (!find_segment(host, elf, PT_DYNAMIC, &dynamic))
        return false;
    for (size_t i = 0; i < DYNAMIC_ENTRIES_MAX; i++) {
        if (!read_all(host, &entry, sizeof entry, dynamic.p_offset + i * sizeof entry) ||
            entry.d_tag == DT_NULL)
            return false;
        if (entry.d_tag == DT_SONAME)
            return true;
    }
    return false;
}

static bool is_native(const file_header *elf)
{
    return elf->e_ident[EI_CLASS] == own_header.e_ident[EI_CLASS] &&
           elf->e_ident[EI_DATA] == own_header.e_ident[EI_DATA] &&
           elf->e_machine == own_header.e_machine;
}

static enum executable_verdict judge_elf(const struct executable_host *host, const file_header *elf)
{
    segment_header loader;

    if (!is_native(elf))
        return EXECUTABLE_FOREIGN;
    if ((elf->e_type != ET_EXEC && elf->e_type != ET_DYN) || elf->e_phentsize != sizeof loader)
        return EXECUTABLE_UNKNOWN;
    if (is_go(host, elf))
        return EXECUTABLE_GO;
    if (!find_segment(host, elf, PT_INTERP, &loader))
        return is_loader(host, elf) ? EXECUTABLE_PRELOADS : EXECUTABLE_STATIC;
    if (loader.p_filesz <= EXECUTABLE_HEAD_SIZE &&
        range_contains(host, loader.p_offset, loader.p_filesz, "/ld-musl-"))
        return EXECUTABLE_OTHER_LIBC;
    return EXECUTABLE_PRELOADS;
}

/* The loader ignores LD_PRELOAD when the kernel sets AT_SECURE, which it does in these cases. */
static enum executable_verdict judge_privilege(const struct executable_host *host,
                                               const struct executable_status *file)
{
    bool may_set_ids = !file->nosuid && !host->no_new_privs;
    bool sets_uid = may_set_ids && (file->mode & S_ISUID);
    bool sets_gid = may_set_ids && (file->mode & S_ISGID) && (file->mode & S_IXGRP);

    if ((sets_uid ? file->owner : host->euid) != host->uid)
        return EXECUTABLE_SETUID;
    if ((sets_gid ? file->group : host->egid) != host->gid)
        return EXECUTABLE_SETGID;
    if (file->has_capabilities && !file->nosuid && host->uid != 0)
        return EXECUTABLE_CAPABILITIES;
    return EXECUTABLE_PRELOADS;
}

/* Reads the name after "#!". False if there is none, or the kernel's buffer cuts it short. */
static bool take_interpreter(const char *head, char out[EXECUTABLE_HEAD_SIZE])
{
    size_t start = 2 + strspn(head + 2, " \t");
    size_t size = strcspn(head + start, " \t\n");

    if (size == 0 || start + size == EXECUTABLE_HEAD_SIZE)
        return false;
    memcpy(out, head + start, size);
    out[size] = '\0';
    return true;
}

/* Judges the open file. For a script, returns false and names its interpreter instead. */
static bool judge_file(const struct executable_host *host, const struct executable_status *file,
                       enum executable_verdict *verdict, char interpreter[EXECUTABLE_HEAD_SIZE])
{
    union {
        file_header elf;
        char text[EXECUTABLE_HEAD_SIZE + 1];
    } head = {.text = ""};

    *verdict = EXECUTABLE_MISSING;
    if (!S_ISREG(file->mode))
        return true;

    ssize_t size = read_some(host, head.text, EXECUTABLE_HEAD_SIZE, 0);
    bool is_elf = size >= (ssize_t)sizeof head.elf && memcmp(head.text, ELFMAG, SELFMAG) == 0;

    *verdict = EXECUTABLE_UNKNOWN;
    if (size >= 0 && !is_elf)
        return memcmp(head.text, "#!", 2) != 0 || !take_interpreter(head.text, interpreter);
    *verdict = judge_privilege(host, file);
    if (*verdict == EXECUTABLE_PRELOADS)
        *verdict = is_elf ? judge_elf(host, &head.elf) : EXECUTABLE_UNREADABLE;
    return true;
}

enum executable_verdict executable_inspect(const struct executable_host *host, const char *path,
                                           char interpreter[EXECUTABLE_HEAD_SIZE])
{
    interpreter[0] = '\0';
    for (int depth = 0; depth <= SCRIPT_DEPTH_MAX; depth++) {
        struct executable_status file = {0};
        enum executable_verdict verdict;

        if (!host->open(host->context, depth == 0 ? path : interpreter, &file))
            break;
        bool judged = judge_file(host, &file, &verdict, interpreter);
        host->close(host->context);
        if (judged)
            return verdict;
    }
    return EXECUTABLE_MISSING;
}

const char *executable_verdict_text(enum executable_verdict verdict)
{
    static const char *const texts[] = {
        [EXECUTABLE_PRELOADS] = "is dynamically linked",
        [EXECUTABLE_MISSING] = "cannot be run",
        [EXECUTABLE_UNREADABLE] = "cannot be read",
        [EXECUTABLE_UNKNOWN] = "is neither an ELF program nor a #! script",
        [EXECUTABLE_STATIC] = "is statically linked",
        [EXECUTABLE_GO] = "is a Go program",
        [EXECUTABLE_FOREIGN] = "is built for another architecture",
        [EXECUTABLE_OTHER_LIBC] = "is built for another C library",
        [EXECUTABLE_SETUID] = "runs setuid",
        [EXECUTABLE_SETGID] = "runs setgid",
        [EXECUTABLE_CAPABILITIES] = "has file capabilities",
    };

    return texts[verdict];
}
