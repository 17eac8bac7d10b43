/*
 * How sockets cross exec. The old program leaves open a sealed memfd, the *exec list*, and copies
 * of the private descriptors that it names. The new one finds it among its descriptors, and matches
 * the entries to its sockets by SO_COOKIE, so it does not matter what numbers they have by then.
 *
 * Writing one allocates nothing, so it may be done between vfork and exec.
 */
#pragma once

#include "preload/state/sock.h"

#include <fcntl.h>
#include <limits.h>

/* Apart from the arena's, so that a library with another layout still learns what is framed. */
#define EXEC_LIST_MAGIC 0x3165636170736E69ULL
#define EXEC_LIST_SEALS (F_SEAL_SEAL | F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_WRITE)

/* The inode tells whether the number has come to mean something else on the way. */
struct passed_file {
    uint64_t inode;
    int64_t fd; /* or -1 */
};

struct exec_list_entry {
    uint64_t cookie;
    uint64_t slot;
    struct passed_file arena; /* neighbours may share one */
    struct passed_file companion;
    struct passed_file request;
};

struct exec_list_file {
    uint64_t magic;         /* EXEC_LIST_MAGIC */
    char program[PATH_MAX]; /* for the relay to execute */
    struct exec_list_entry entries[];
};

struct exec_list {
    int fd;    /* -1 while there is nothing to pass */
    int floor; /* the lowest number for our descriptors */
    int error;
    unsigned serial;
    size_t count;
    bool has_connections;
    const struct arena *last_arena;
    struct passed_file last_arena_file;
};

struct exec_list exec_list_begin(int floor);

/* Adds the socket at `fd`, if it is one of ours. */
void exec_list_add(struct exec_list *list, int fd);

/* Adds all that stay open across exec. */
void exec_list_add_inheritable(struct exec_list *list);

/* `program` may be NULL. Returns 0 or -errno. */
int exec_list_seal(struct exec_list *list, const char *program);

/* Visits each descriptor that the new program must be left with, the exec list's own last. */
void exec_list_each(const struct exec_list *list, void (*visit)(void *context, int fd),
                    void *context);

void exec_list_discard(void *list);

/* Its number, or -1 if that is another file now. */
int passed_fd(struct passed_file file);
