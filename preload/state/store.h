/*
 * Room for what is too big for a slot. Each slot has its areas further on in the arena's file,
 * unmapped, so they cost neither memory nor address space until they are written.
 */
#pragma once

#include "preload/state/sock.h"
#include "proto/bytes.h"

bool store_write(struct sock *sock, enum store_area area, size_t offset, struct bytes from);
bool store_read(const struct sock *sock, enum store_area area, size_t offset, void *out,
                size_t size);

/* All of its areas, to those of another slot. */
bool store_copy(const struct sock *sock, const struct arena *arena,
                const struct shared_socket *slot);
