/* The receiver's lock, for those who go on to use the stream. */
#pragma once

#include "preload/state/sock.h"

/* Takes LOCK_RECEIVER, and deals with a holder that died and a mark that was overtaken. */
void receiver_lock(struct sock *sock, int fd);
