/* Where a private daemon finds the host key and the peer list, which have to outlast it. */
#pragma once

/*
 * The host's state directory if that exists and is ours to use, and otherwise one in this user's
 * home, which it makes. NULL with errno set if it cannot.
 */
char *key_dir_find(void);

/*
 * A daemon trusts only its own user's files and root's. So if we are root and `key_dir` belongs to
 * the user inspace, this becomes that user, keeping what a daemon needs, and gives it `work_dir`.
 */
void key_dir_become_owner(const char *key_dir, const char *work_dir);
