/* Local users, and the share of the daemon that each may hold. */
#pragma once

#include "daemon/base/config.h"

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>
#include <uv.h>

struct users {
    uv_loop_t *loop;
    const struct config *config;
    GQueue debts; /* see unread.h */

    /* Private. */
    GHashTable *by_uid;
    unsigned free;
    unsigned spare;
};

/* Lives for as long as it holds anything. */
struct user {
    struct users *users;
    uid_t uid;
    unsigned held; /* descriptors */
    unsigned holds;
    unsigned sessions;
    unsigned connects;
    uint64_t cut_off_until; /* in the loop's milliseconds */
    uint64_t turn;          /* likewise: when the loop last served it */
    uint64_t turn_used_ns;
    atomic_uint *closing; /* counted by reference; see user_discard */
};

/*
 * Charges the user for descriptors that the daemon keeps open on its behalf. Refused once it holds
 * as many as remain free, so that there is always room for the next user.
 */
bool user_charge(struct user *user, unsigned descriptors);
void user_refund(struct user *user, unsigned descriptors);

/* Keeps the user alive over something that may end all that it holds. Returns `user`. */
struct user *user_hold(struct user *user);
void user_let_go(struct user *user);

/* The user of a new session, charged one descriptor. NULL if that is refused. */
struct user *user_admit(struct users *users, uid_t uid);

/* Root, or the daemon's own user. */
bool user_is_operator(const struct user *user);

/* Has the user's calls declined for a while. */
void user_cut_off(struct user *user);
bool user_is_cut_off(const struct user *user);

/* Whether the user's sessions must wait for the loop's next turn, to let others have theirs. */
bool user_has_had_turn(struct user *user);
void user_spend_turn(struct user *user, uint64_t nanoseconds);

/*
 * Closes a descriptor from the user that may not be a socket, unless it is -1. Closing a file waits
 * for its file system, which the user may control, so a thread does that. Take no more descriptors
 * from the user while one is still closing.
 */
void user_discard(struct user *user, int fd);
bool user_is_closing_files(const struct user *user);

/* Raises the limit on descriptors as far as it goes, to share it out. */
struct users *users_new(uv_loop_t *loop, const struct config *config);
void users_free(struct users *users);

/* How many descriptors the daemon may keep idle for reuse, on nobody's account. */
unsigned users_spare_descriptors(const struct users *users);
