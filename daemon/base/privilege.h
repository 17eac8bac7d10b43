/* The daemon gives up privilege in two stages, and can never regain any. */
#pragma once

#include <glib.h>
#include <stdbool.h>

/* Before anything is read: keeps what starting takes. Fails if something essential is missing. */
bool privilege_limit_to_startup(GError **error);

/* Once sockets and files are open, and before any caller is heard: keeps what serving takes. */
bool privilege_limit_to_serving(const char *socket_path, const char *state_dir, const char *key_dir,
                                const char *config_path, GError **error);
