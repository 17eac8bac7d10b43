/* What a handshake leaves for the stream that follows it. */
#pragma once

#include <stdint.h>

enum {
    FIRST_WRITE_MAX = 16384,   /* of a program's first write, the most that a handshake takes */
    FIRST_WRITE_WAIT_MS = 200, /* the longest that the SYNs are held for it */
};

/* Where the handshake left one direction of an Upgraded Connection. */
struct stream_start {
    uint32_t payload;       /* received: waits, bare, in the socket. Sent: already written */
    uint32_t bare;          /* A.4: octets of payload still to come before the first frame */
    uint8_t shifted;        /* A.4: the first frame is still to come, and its options apply early */
    uint8_t switch_message; /* the last ModeSwitch in this direction: enum switch_message */
};
