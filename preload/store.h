/*
 * Room for what is too big for a slot. Each slot has its shelves further on in the arena's file,
 * unmapped, so they cost neither memory nor address space until they are written.
 */
#pragma once

#include "proto/bytes.h"

#include <stdbool.h>

struct sock;

enum shelf {
    SHELF_OWN_PREFIX,
    SHELF_OWN_SUFFIX,
    SHELF_PEER_OPTIONS,
    SHELF_UNSENT,
    SHELF_QUEUE,
    SHELF_COUNT
};

enum {
    SHELF_SIZE = 128 * 1024,
};

bool store_write(struct sock *sock, enum shelf shelf, size_t offset, struct bytes from);
bool store_read(const struct sock *sock, enum shelf shelf, size_t offset, void *out, size_t size);

/* Gives the memory back. */
void store_clear(struct sock *sock);

/* Whether RLIMIT_FSIZE allows a file of this size. Going past it would raise SIGXFSZ. */
bool store_may_reach(size_t size);
