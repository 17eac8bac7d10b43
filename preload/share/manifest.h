/*
 * How sockets cross exec. The old program leaves open a sealed memfd, the *manifest*, and copies of
 * the private descriptors that it names. The new one finds it among its descriptors, and matches
 * the entries to its sockets by SO_COOKIE, so it does not matter what numbers they have by then.
 *
 * Writing one allocates nothing, so it may be done between vfork and exec.
 */
#pragma once

#include "preload/sock.h"

#include <fcntl.h>
#include <limits.h>

#define MANIFEST_SEALS (F_SEAL_SEAL | F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_WRITE)

/* The inode tells whether the number has come to mean something else on the way. */
struct passed_file {
    uint64_t inode;
    int64_t fd; /* or -1 */
};

struct manifest_entry {
    uint64_t cookie;
    uint64_t slot;
    struct passed_file arena; /* neighbours may share one */
    struct passed_file companion;
    struct passed_file request;
};

struct manifest_file {
    uint64_t magic;         /* SHARED_MAGIC */
    char program[PATH_MAX]; /* for the relay to execute */
    struct manifest_entry entries[];
};

struct manifest {
    int fd;    /* -1 while there is nothing to pass */
    int floor; /* the lowest number for our descriptors */
    int error;
    unsigned serial;
    size_t count;
    bool has_connections;
    const struct arena *last_arena;
    struct passed_file last_arena_file;
};

struct manifest manifest_begin(int floor);

/* Adds the socket at `fd`, if it is one of ours. */
void manifest_add(struct manifest *manifest, int fd);

/* Adds all that stay open across exec. */
void manifest_add_inheritable(struct manifest *manifest);

/* `program` may be NULL. Returns 0 or -errno. */
int manifest_seal(struct manifest *manifest, const char *program);

/* Visits each descriptor that the new program must be left with, the manifest's own last. */
void manifest_each(const struct manifest *manifest, void (*visit)(void *context, int fd),
                   void *context);

void manifest_discard(void *manifest);

/* Its number, or -1 if that is another file now. */
int passed_fd(struct passed_file file);
