/* Keeps the table true as descriptors come and go, and keeps our own out of the program's way. */
#pragma once

#include "preload/base/table.h"

enum {
    /* Above this the kernel's table must grow, which stalls a threaded program for many ms. */
    PRIVATE_FLOOR = 52,
};

/* Hook: an object of this kind has lost its last descriptor. Set and run under the process lock. */
void descriptor_on_last_close(enum object_kind kind, void (*hook)(struct object *object));

/* The kernel has just made `fd`, so any entry for it is stale: it was closed behind our back. */
void descriptor_forget(int fd);

/* Gives a new descriptor its entry. False if there is no memory for that. */
bool descriptor_track(int fd, struct object *object);

/* After dup or F_DUPFD. Returns `to`, or -ENOMEM with `to` closed. */
int descriptor_duplicated(int from, int to);

/* Puts a socket that was never connected on `fd`, so that any use of it fails. */
void descriptor_disable(int fd);

/* To the program, such a descriptor is not open. */
static inline bool descriptor_is_private(int fd)
{
    return table_kind(fd) >= OBJECT_PRIVATE;
}

/* Takes `fd` over, or closes it and returns false. It may be -errno. */
bool private_open(struct object *object, enum object_kind kind, int fd);

/* Moves a descriptor that will last away from the low numbers, which programs count on. */
int private_raise(int fd);

/* A copy that is already out of the way, or -errno. */
int private_duplicate(int fd);

void private_close(struct object *object);

/* Its number, which the program can change with dup2, or -1. */
static inline int private_fd(const struct object *object)
{
    return object->kind == OBJECT_NONE ? -1 : object->fd;
}
