/* The host's key pair, in the file `host-key` of the state directory. */
#pragma once

#include "daemon/crypto/primitives.h"

/*
 * Keeps this process's memory out of core dumps, and from debuggers without privilege. Call it
 * before any key exists, and before confinement, since it writes to /proc.
 */
void host_key_forbid_dumps(void);

/*
 * Reads the key, or makes one if there is no file. A key is used only once it is on disk, and a
 * file that is damaged or open to others is an error, and is left alone. Needs primitives_open,
 * whose dh_free frees the result.
 */
bool host_key_load(const char *directory, struct dh_pair *out, GError **error);
