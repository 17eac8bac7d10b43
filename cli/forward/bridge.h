/* Copies between two connections, without reading any meaning into the data (§2.3.3). */
#pragma once

/* Owns both sockets, either of which may still be connecting, until both directions have ended. */
void bridge_open(int a, int b);

/* Closes a socket so that its peer sees an error, not an end. Takes -1 too. */
void close_with_reset(int fd);
