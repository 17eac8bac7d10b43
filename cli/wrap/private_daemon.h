/* A daemon for one `inspace run`, on a host that has none. */
#pragma once

/*
 * Starts it, and returns its socket's path, or NULL after saying why not. It ends, and leaves
 * nothing behind, when this process and all that it has started are done with it. Without
 * a `key_dir`, that includes its host key.
 */
char *private_daemon_start(const char *key_dir);
