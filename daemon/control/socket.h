/* The daemon's socket: made here, or handed over by systemd. */
#pragma once

#include <glib.h>
#include <stdbool.h>

struct daemon;

/*
 * Sets up the socket, out of sight as yet. Fails if another daemon is using its path. With socket
 * activation, the daemon's socket_path becomes that of the socket it was given.
 */
struct control_socket *control_socket_open(struct daemon *daemon, GError **error);

/* Gives the socket its name, and begins to accept sessions. */
bool control_socket_publish(struct control_socket *control, GError **error);

/* Removes the name too, unless it is systemd's or has passed to another socket. */
void control_socket_close(struct control_socket *control);
