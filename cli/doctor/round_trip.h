/*
 * An Upgraded Connection from a process to itself. doctor runs a copy of the command for it, under
 * the library and with this flag.
 */
#pragma once

#define ROUND_TRIP_FLAG "round-trip"

/* A loopback address that no real server uses, so that what the whitelist learns is harmless. */
#define ROUND_TRIP_ADDRESS "127.73.83.1"

enum {
    ROUND_TRIP_SECONDS = 10, /* after which SIGALRM ends it */
};

/*
 * Returns the exit status. As it goes it prints lines of KEY=VALUE: `step` before each one, `port`
 * once it listens, and on failure `error`, with `reason` if the library gave one. If
 * INSPACE_PEERS is set the connection must be encrypted, and it prints `post-quantum` if that is
 * so.
 */
int round_trip_make(void);
