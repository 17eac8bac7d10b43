/* Carries one framed connection for a program (stream/relayed.h), over an AF_UNIX socket pair. */
#pragma once

#include "preload/state/sock.h"

struct relay {
    struct sock *sock;
    int connection;
    int near;      /* our end of the pair */
    int far;       /* a copy of the program's, for taking offers back; later -1 */
    int grace_ms;  /* the least time to keep that copy */
    pid_t program; /* if it came by exec */

    int program_exit; /* a pidfd, or negative */
    struct shared_relay *shared;
    pthread_mutex_t lock; /* for the pair, the shared counts and the next two */
    int64_t paused_until; /* after a recall, so that the caller gets its turn */
    bool left_unread;     /* the program has closed, with some of an offer unread */
    bool status_read;
    bool input_ended;
    bool output_ended;
    bool failed;
    bool over;
};

/*
 * The caller fills in the first six fields. The program's end gets one octet, 0 or an errno,
 * which has to be read before it is handed on. Returns when the relaying is over.
 */
void relay_run(struct relay *relay);

/* Under the lock: ends any offer, if that can be done. `far` is the program's end, or -1. */
void relay_withdraw(struct relay *relay, int far);

/* Each moves what it can without waiting. */
void relay_input(struct relay *relay);
void relay_output(struct relay *relay);
