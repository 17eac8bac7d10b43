/* Our place in the records that we send. Under the sender's lock. */
#pragma once

#include "preload/stream/sending.h"

/* Sends the call's next batch. Positive to go on, 0 at the end of a file, or -errno. */
ssize_t sealer_send(struct sending *call);

/* Sends End, unless that has been done. */
void sealer_end(struct sock *sock, int fd);

/* The write that the journal names went whole, though its writer died. */
void sealer_recover(struct sock *sock);
