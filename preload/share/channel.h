/*
 * Whether the far end of an AF_UNIX socket is read through the library. A process with the library
 * *announces* itself on its own ends, in the last bits of SO_RCVBUF: that has no effect on a Unix
 * socket, and sock_diag shows it to anyone. A wrong answer costs a relay or an error, and no more.
 */
#pragma once

#include <stdbool.h>

/* `fd` may be any descriptor, or negative. */
void channel_announce(int fd);
void channel_retract(int fd);

bool channels_are_announced(void);

/* For all of this process's, when it can no longer open an envelope. */
void channels_retract(void);

bool channel_leads_to_library(int fd);
