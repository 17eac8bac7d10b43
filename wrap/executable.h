/*
 * Whether LD_PRELOAD will take effect in a program. The caller supplies the I/O. Nothing here
 * allocates or locks, and the stack stays under 2 KiB, so it may run between vfork and exec.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

enum executable_verdict {
    EXECUTABLE_PRELOADS,
    EXECUTABLE_MISSING,    /* exec will fail */
    EXECUTABLE_UNREADABLE, /* it may or may not */
    EXECUTABLE_UNKNOWN,    /* neither ELF nor #!: exec fails, unless binfmt_misc has a handler */
    EXECUTABLE_STATIC,
    EXECUTABLE_GO, /* the library may load, but Go makes its own system calls */
    EXECUTABLE_FOREIGN,
    EXECUTABLE_OTHER_LIBC,
    EXECUTABLE_SETUID,
    EXECUTABLE_SETGID,
    EXECUTABLE_CAPABILITIES,
};

enum {
    EXECUTABLE_HEAD_SIZE = 256, /* what the kernel reads of a #! line */
};

struct executable_status {
    mode_t mode;
    uid_t owner;
    gid_t group;
    bool has_capabilities; /* the attribute security.capability exists */
    bool nosuid;           /* its mount has ST_NOSUID */
};

/* The process that would call exec, and its view of the files. One file is open at a time. */
struct executable_host {
    uid_t uid, euid;
    gid_t gid, egid;
    bool no_new_privs;
    void *context;

    /* False if there is no such file. One that exists but is unreadable fails in `read` instead. */
    bool (*open)(void *context, const char *path, struct executable_status *out);
    ssize_t (*read)(void *context, void *buffer, size_t size, uint64_t offset); /* as pread */
    void (*close)(void *context);
};

/*
 * Judges `path`, following #! lines as the kernel does. `interpreter` gets the file that the
 * verdict is about, or "" if that is `path` itself.
 */
enum executable_verdict executable_inspect(const struct executable_host *host, const char *path,
                                           char interpreter[EXECUTABLE_HEAD_SIZE]);

/* Completes a sentence that begins with the file's name: "is statically linked". */
const char *executable_verdict_text(enum executable_verdict verdict);
