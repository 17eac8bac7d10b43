/* The kernel's verdict on arguments that it would never see, as we serve the call ourselves. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/socket.h>
#include <time.h>

/* The kernel's own mark for 32-bit callers. It is refused with a msghdr, and otherwise ignored. */
#define MSG_CMSG_COMPAT INT32_MIN

/* The MSG_* flags that do what these RWF_* flags do, or -errno if the kernel refuses them. */
int rw_flags_for_reading(int flags);
int rw_flags_for_writing(int flags);

/* Whether sendmsg and recvmsg fail before they touch the socket. */
bool message_is_refused(const struct msghdr *message, int flags);

bool timeout_is_valid(const struct timespec *timeout);
