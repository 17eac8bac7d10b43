/*
 * How sockets cross exec. The old program leaves open a sealed memfd, the *exec list*, and copies
 * of the private descriptors that it names. The new one finds it among its descriptors, and matches
 * the entries to its sockets by SO_COOKIE, so it does not matter what numbers they have by then.
 *
 * It has the keys of those sockets that the new program gets, and of no others.
 * Writing one allocates nothing, so it may be done between vfork and exec.
 */
#pragma once

#include "preload/share/actions.h"
#include "preload/share/program.h"
#include "preload/state/keys.h"
#include "preload/state/sock.h"
#include "wrap/settings.h"

#include <fcntl.h>
#include <limits.h>

/* Apart from the arena's, so that a library with another layout still learns what is framed. */
#define EXEC_LIST_MAGIC 0x6C65636170736E69ULL
#define EXEC_LIST_MAGIC_1 0x3165636170736E69ULL /* its entries end before `mailbox` */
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
    struct passed_file mailbox; /* as with the arena */
    uint64_t has_keys;
    struct exported_keys keys;
};

struct exec_list_file {
    uint64_t magic;         /* EXEC_LIST_MAGIC */
    char program[PATH_MAX]; /* for the relay to execute */
};

/* The rest of the program's name. */
struct exec_list_program {
    int32_t directory;
    int32_t flags;
    uint32_t is_named;
    uint32_t closes_directory;
};

/* The entries follow. In the first layout they follow `file`. */
struct exec_list_head {
    struct exec_list_file file;
    struct exec_list_program named;
    char peers[SETTINGS_PEERS_SIZE]; /* that a connect under way was held to */
};

struct exec_list {
    int fd;        /* -1 while there is nothing to pass */
    int floor;     /* the lowest number for our descriptors */
    int directory; /* a copy of the program's, for the relay, or -1 */
    int error;
    unsigned serial;
    size_t count;
    bool spawns;        /* file actions will clear close-on-exec, in the child alone */
    bool needs_library; /* unlike a listener that may go back to plain TCP */
    const struct arena *last_arena;
    struct passed_file last_arena_file;
    struct passed_file last_mailbox;
};

struct exec_list exec_list_begin(int floor, bool spawns);

/* Adds the sockets of ours that the new program inherits. */
void exec_list_add_inherited(struct exec_list *list, const posix_spawn_file_actions_t *actions);

/* `program` is for the relay to execute, or NULL. Returns 0 or -errno. */
int exec_list_seal(struct exec_list *list, const struct program *program);

/* The descriptors that the new program must be left with. */
struct gifts exec_list_as_gifts(const struct exec_list *list);

/* It may be called again. */
void exec_list_discard(void *list);

/* The socket of ours at `fd`, held; or NULL. It is right even in the child of vfork. */
struct sock *sock_identify(int fd);

/* Its number, or -1 if that is another file now. */
int passed_fd(struct passed_file file);
