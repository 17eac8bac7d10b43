/* Local users, and the share of the daemon that each may hold. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

struct daemon;

/* Lives for as long as it holds anything. */
struct user {
    struct daemon *daemon;
    uid_t uid;
    unsigned held; /* descriptors */
    unsigned sessions;
    unsigned connects;
    uint64_t cut_off_until; /* in the loop's milliseconds */
};

/*
 * Charges the user for descriptors that the daemon keeps open on its behalf. Refused once it holds
 * as many as remain free, so that there is always room for the next user.
 */
bool user_charge(struct user *user, unsigned descriptors);
void user_refund(struct user *user, unsigned descriptors);

/* The user of a new session, charged one descriptor. NULL if that is refused. */
struct user *user_admit(struct daemon *daemon, uid_t uid);

/* Root, or the daemon's own user. */
bool user_is_operator(const struct user *user);

/* Has the user's calls declined for a while. */
void user_cut_off(struct user *user);
bool user_is_cut_off(const struct user *user);

/* Raises the limit on descriptors as far as it goes, to share it out. */
struct users *users_new(void);
void users_free(struct users *users);

/* How many descriptors the daemon may keep idle for reuse, on nobody's account. */
unsigned users_spare_descriptors(const struct users *users);
