/*
 * Whoever drops the last reference to a socket with SO_LINGER waits for its data to be delivered.
 * A caller can arrange for that to be the daemon: in close, or in a recvmsg that discards a
 * descriptor. A signal ends the wait, so a timer keeps sending one while such calls are made.
 */
#pragma once

/* Cuts short any lingering in the system calls that follow at once. Usually costs nothing. */
void linger_guard(void);

/* Closes a socket that came from a caller, unless it is -1. */
void close_foreign(int fd);
