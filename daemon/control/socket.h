/* The daemon's socket: made here, or handed over by systemd. */
#pragma once

#include "daemon/control/session.h"

#include <glib.h>
#include <stdbool.h>

/* Sets up the socket, out of sight as yet. Fails if another daemon is using its path. */
struct control_socket *control_socket_open(uv_loop_t *loop, const char *path, GError **error);

/* With socket activation, that of the socket which the daemon was given. It lasts for good. */
const char *control_socket_path(const struct control_socket *control);

/* Gives the socket its name, and begins to accept sessions. */
bool control_socket_publish(struct control_socket *control, struct sessions *sessions,
                            GError **error);

/* Removes the name too, unless it is systemd's or has passed to another socket. */
void control_socket_close(struct control_socket *control);
