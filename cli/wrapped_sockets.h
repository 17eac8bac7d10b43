/*
 * Finds the sockets of wrapped programs. The daemon forgets a connection once it is open, so this
 * reads the library's arenas through /proc, and the kernel decides who may see whose.
 */
#pragma once

#include "cli/tcp_sockets.h"
#include "ipc/encryption.h"

struct connection {
    struct tcp_socket tcp;
    char *process;
    GArray *pids; /* of int: all that hold the socket, lowest first */
    bool upgraded;
    bool sends_frames;
    bool receives_frames;
    int mode;       /* enum inspace_mode, or -1 if the library keeps nothing on this socket */
    uint8_t reason; /* enum reason */
    int level;      /* enum inspace_encrypt, or -1 likewise */
    bool encrypted;
    struct peer_identity identity; /* if it is encrypted */
};

/* An array of struct connection, listeners included, in no order. NULL with errno set. */
GPtrArray *wrapped_sockets_find(void);
