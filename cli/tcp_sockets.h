/* The kernel's TCP sockets in this network namespace. */
#pragma once

#include "proto/endpoint.h"

#include <glib.h>

struct tcp_socket {
    uint32_t inode;
    uint32_t uid;
    uint64_t cookie;
    uint8_t state; /* TCP_ESTABLISHED and so on */
    struct endpoint local;
    struct endpoint peer;
};

/* Those that a program holds, keyed by a pointer to the inode. NULL with errno set. */
GHashTable *tcp_sockets_by_inode(void);
